"""Polytopes."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwse_refine.arrays import Array, unit
from pwse_refine.errors import InputError, NumericalError
from pwse_refine.geometry import polytopes
from pwse_refine.sets.base import ConvexSet, real_array
from pwse_refine.solvers.lp import LinearProgram


class Polytope(ConvexSet):
    """`{x : Hx <= h}`, bounded, with `center` strictly inside."""

    def __init__(self, H: ArrayLike, h: ArrayLike, center: ArrayLike | None = None) -> None:
        self.H = real_array(H, "H", (None, None))
        self.h = real_array(h, "h", (len(self.H),))
        n = self.H.shape[1]
        self.center = np.zeros(n) if center is None else real_array(center, "center", (n,))

    @property
    def pieces(self) -> int:
        return len(self.h)

    @cached_property
    def F(self) -> Array:
        """The set is `{center + z : Fz <= 1}`."""
        room = self.h - self.H @ self.center
        if not (room > 0).all():
            raise InputError(f"center: it is not strictly inside row {int(room.argmin())} of the polytope")
        return np.asarray(self.H / room[:, None])

    @cached_property
    def frame(self) -> Array:
        sizes = np.abs(self.F).max(axis=0, initial=0)
        if sizes.all() and np.linalg.matrix_rank(unit(self.F / sizes)) == self.n:
            W = np.linalg.inv(np.linalg.qr(self.F / sizes, mode="r")) / sizes[:, None]
            F = self.F @ W
            if np.isfinite(LinearProgram(F, np.ones(len(F))).extent(self.n)).all():
                return np.asarray(W @ polytopes.frame_of(F / (1 - F @ polytopes.analytic_centre(F))[:, None]))
        raise InputError("H: the polytope is unbounded")

    def _gauge(self, X: Array) -> Array:
        return np.asarray(polytopes.gauge(self.F, X).clip(0))

    def _support(self, Y: Array) -> Array:
        program, aims = LinearProgram(self.F @ self.frame, np.ones(self.pieces)), Y @ self.frame
        return np.asarray(np.linalg.norm(aims, axis=1) * [program.maximum(aim) for aim in unit(aims)])

    def _touching(self, Y: Array) -> Array:
        program, points = LinearProgram(self.F @ self.frame, np.ones(self.pieces)), np.zeros(Y.shape)
        for k, aim in enumerate(unit(Y @ self.frame)):
            if not np.isfinite(program.maximum(aim)):
                raise NumericalError("no point of the polytope is furthest in this direction")
            points[k] = program.point
        return np.asarray(points @ self.frame.T)

    def normal(self, x: Array) -> Array:
        return np.asarray(self.F[(self.F @ x).argmax()])

    def _volume(self) -> float:
        return polytopes.volume(self.F @ self.frame) * abs(float(np.linalg.det(self.frame)))

    def _constraints(self, offset: Any) -> list[Any]:
        return [self.F @ offset <= 1]
