"""Polytopes."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwse_refine.errors import InputError, NumericalError
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.numerics.solvers.lp import LinearProgram
from pwse_refine.sets.base import Polyhedral
from pwse_refine.sets.numbers import real_array

_NEARBY = 10  # a row whose room is within this many times its own numbers keeps the weight 1


class Polytope(Polyhedral):
    """The points with `Hx <= h`. They may form an unbounded set.

    Args:
        H: A row for each facet.
        h: An offset for each facet.
        center: A point strictly inside. The default is the origin.

    Examples:
        >>> float(paper.Polytope([[1], [-1]], [2, 1]).gauge([1]))
        0.5
    """

    def __init__(self, H: ArrayLike, h: ArrayLike, center: ArrayLike | None = None) -> None:
        self.H = real_array(H, "H", (None, None))
        if not self.H.shape[1] and center is not None:  # JSON keeps no width for an empty list
            self.H = np.zeros((0, np.size(center)))
        self.h = real_array(h, "h", (len(self.H),))
        n = self.H.shape[1]
        self.center = np.zeros(n) if center is None else real_array(center, "center", (n,))

    @property
    def pieces(self) -> int:
        return len(self.h)

    @property
    def state_rows(self) -> Array:
        return self.H

    def with_state_rows(self, rows: Array, center: Array) -> Polytope:
        return Polytope(rows, self.h, center)

    @cached_property
    def F(self) -> Array:
        """The set is `{center + z : Fz <= 1}`."""
        room = self.h - self.H @ self.center
        if not (room > 0).all():
            raise InputError(f"center: it is not strictly inside row {int(room.argmin())} of the polytope")
        return np.asarray(self.H / room[:, None])

    @cached_property
    def is_bounded(self) -> bool:
        return self._rough_frame[1]

    @cached_property
    def _rough_frame(self) -> tuple[Array, bool]:
        """Coordinates in which the rows are well scaled, and whether the set is bounded."""
        sizes = np.abs(self.F).max(axis=0, initial=0)
        if not sizes.all() or np.linalg.matrix_rank(unit(self.F / sizes)) < self.n:
            return np.diag(1 / np.where(sizes > 0, sizes, 1)), False
        W = np.linalg.inv(np.linalg.qr(self.F / sizes, mode="r")) / sizes[:, None]
        # It is bounded if no direction in a box leaves every row behind.
        program = LinearProgram(unit(self.F @ W), np.zeros(self.pieces))
        program.bound_variables(-np.ones(self.n), np.ones(self.n))
        return W, bool(np.abs(program.extent(self.n)).max() < 0.5)

    @cached_property
    def frame(self) -> Array:
        W, bounded = self._rough_frame
        if not bounded:
            return W
        F = self.F @ W
        return np.asarray(W @ polytopes.frame_of(F / (1 - F @ polytopes.analytic_centre(F))[:, None]))

    def _program(self) -> tuple[LinearProgram, Array]:
        """Over the coordinates of the rough frame, which stay sound where one facet is very far."""
        W = self._rough_frame[0]
        sizes = np.linalg.norm(self.F @ W, axis=1).clip(1e-300)
        return LinearProgram(self.F @ W / sizes[:, None], 1 / sizes), W

    def _gauge(self, X: Array) -> Array:
        return np.asarray(polytopes.gauge(self.F, X).clip(0))

    def _support(self, Y: Array) -> Array:
        program, W = self._program()
        aims = Y @ W
        return np.asarray(np.linalg.norm(aims, axis=1) * [program.maximum(aim) for aim in unit(aims)])

    def _support_points(self, Y: Array) -> Array:
        program, W = self._program()
        points = np.zeros(Y.shape)
        for k, aim in enumerate(unit(Y @ W)):
            if not np.isfinite(program.maximum(aim)):
                raise NumericalError("no point of the polytope is furthest in this direction")
            points[k] = program.point
        return np.asarray(points @ W.T)

    def _normal(self, x: Array) -> Array:
        reach = self.F @ x
        return np.asarray(self.F[reach.argmax()]) if reach.max(initial=0) > 0 else np.zeros(self.n)

    def _volume(self) -> float:
        if not self.is_bounded:
            return float("inf")
        return polytopes.volume(self.F @ self.frame) * abs(float(np.linalg.det(self.frame)))

    def _constraints(self, offset: Any) -> list[Any]:
        if not self.pieces:
            return []
        weights = row_weights(self.H, self.h, self.h - self.H @ self.center)
        return [(weights[:, None] * self.F) @ offset <= weights]


def row_weights(H: Array, h: Array, room: Array) -> Array:
    """Factors for the rows `Fz <= 1`, so that a solver's tolerance is small at a limit that is far from the centre."""
    return np.asarray((room / (_NEARBY * np.maximum(np.abs(h), np.abs(H).max(axis=1)).clip(1e-100))).clip(1))
