"""The projection of a polytope in more coordinates. It is never written out: each question about it is one LP."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array, dots, magnified, unit
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.numerics.geometry.sphere import ball_volume, directions
from pwse_refine.numerics.solvers.dense_lp import maximised
from pwse_refine.numerics.solvers.lp import deepest_point
from pwse_refine.sets.base import Polyhedral, SampledVolume
from pwse_refine.sets.numbers import real_array
from pwse_refine.sets.polytope import row_weights

_FAR = 1e6  # in units of the set's frame. A support point is sought within this box.


class ImplicitSet(SampledVolume, Polyhedral):
    """The x for which some v has `lifted_H (x, v) <= lifted_h`. Its `pieces` are those rows."""

    def __init__(self, lifted_H: ArrayLike, lifted_h: ArrayLike, center: ArrayLike) -> None:
        self.center = real_array(center, "center", (None,))
        self.lifted_H = real_array(lifted_H, "lifted_H", (None, None))
        self.lifted_h = real_array(lifted_h, "lifted_h", (len(self.lifted_H),))
        if self.lifted_H.shape[1] < self.n:
            raise InputError(f"lifted_H: expected at least {self.n} columns, one for each state")

    @property
    def pieces(self) -> int:
        return len(self.lifted_h)

    @property
    def state_rows(self) -> Array:
        return self.lifted_H[:, : self.n]

    def with_state_rows(self, rows: Array, center: Array) -> ImplicitSet:
        return ImplicitSet(np.c_[rows, self.lifted_H[:, self.n :]], self.lifted_h, center)

    @cached_property
    def rows(self) -> tuple[Array, Array]:
        """F and V, such that `center + z` is inside where some v has `F z + V v <= 1`. V's columns are scaled."""
        H, V = np.hsplit(self.lifted_H, [self.n])
        room = self.lifted_h - H @ self.center
        if room.min(initial=1) <= 0 and V.size:
            room = room - V @ deepest_point(V, room)[0]
        if not (room > 0).all():
            raise InputError("center: it is not strictly inside the set")
        V = V / room[:, None]
        return H / room[:, None], V / np.abs(V).max(axis=0, initial=1e-300)

    @cached_property
    def _sizes(self) -> Array:
        sizes = np.abs(self.rows[0]).max(axis=0, initial=0)
        return np.asarray(1 / np.where(sizes > 0, sizes, 1))

    def boundary(self, X: Array) -> tuple[Array, Array]:
        """The gauge at each offset from the centre, and the facet `y.z <= 1` that its ray leaves by."""
        gauge = np.zeros(len(X))
        normals = np.zeros(X.shape)
        F = self.rows[0]
        for k, z in enumerate(X / self._sizes):
            if size := np.abs(z).max():
                level, prices = self._least_level(z / size)
                gauge[k] = size * level
                normals[k] = prices @ F
        return gauge, normals

    def _least_level(self, z: Array) -> tuple[float, Array]:
        """The level is worked out again from the moves, so a solver's error can only make it too high."""
        F, V = self.rows
        reach = F @ (z * self._sizes)
        optimum = maximised(self._level_rows[-1], self._level_rows, np.r_[-reach, 0])
        return float((reach + V @ optimum.x[1:]).max(initial=0)), optimum.multipliers[:-1]

    @cached_property
    def _level_rows(self) -> Array:
        """Over the level and v. The last row keeps the level from falling below zero."""
        V = np.pad(self.rows[1], ((0, 1), (0, 0)))
        return np.ascontiguousarray(np.c_[-np.ones(len(V)), V])

    def _gauge(self, X: Array) -> Array:
        return self.boundary(X)[0]

    def _normal(self, x: Array) -> Array:
        return np.asarray(self.boundary(x[None])[1][0])

    def _support_points(self, Y: Array) -> Array:
        F, V = self.rows
        box = np.eye(self.n, self.n + V.shape[1])
        H = np.ascontiguousarray(np.vstack([np.c_[F * self._sizes, V], box, -box]))
        h = np.r_[np.ones(len(F)), np.full(2 * self.n, _FAR)]
        optima = (maximised(aim @ box, H, h) for aim in unit(magnified(Y * self._sizes)[0]))
        return np.asarray(np.array([optimum.x[: self.n] for optimum in optima]) * self._sizes)

    def _support(self, Y: Array) -> Array:
        points = self._support_points(Y)
        return np.where(np.abs(points / self._sizes).max(axis=1) < _FAR / 2, dots(points, Y), np.inf)

    @cached_property
    def _box(self) -> Array:
        axes = np.vstack([np.eye(self.n), -np.eye(self.n)])
        return np.asarray(axes / self._support(axes)[:, None])

    def _outline(self, rounds: int, count: int, known: Array | None = None) -> Array:
        """Rows F of an outer polytope `Fz <= 1`, cut where it has most volume. It starts as a box, if none is known."""
        outer = self._box if known is None else known
        for seed in range(rounds):
            outer = np.vstack([outer, self.boundary(drawn_by_volume(outer, count, seed))[1]])
        return outer

    @property
    def frame(self) -> Array:
        return np.diag(self._sizes)

    def _measured(self) -> tuple[float, float]:
        return self.measured_within(None)

    def measured_within(self, known: Array | None) -> tuple[float, float]:
        """The volume and its standard error: that of an outer polytope, times the share of it that the set fills."""
        if known is None and not self._box.any(axis=1).all():
            return float("inf"), 0.0
        count = int(np.clip(3e7 / self.lifted_H.size, 60, 30 * self.n) / (3 if self.lifted_H.size > 4e5 else 1))
        outer = self._outline(3 if known is None else 1, count, known)
        shares = self.boundary(drawn_by_volume(outer, 2 * count, seed=9))[0] ** -self.n
        centred = outer / (1 - outer @ polytopes.analytic_centre(outer))[:, None]
        W = polytopes.frame_of(centred)
        cones = polytopes.gauge(centred @ W, directions(self.n, 2 ** (15 if self.n < 5 else 17))) ** -self.n
        volume = ball_volume(self.n) * abs(np.linalg.det(W)) * cones.mean() * shares.mean()
        variance = sum(part.var() / part.mean() ** 2 / len(part) for part in (shares, cones))
        return float(volume), float(volume * np.sqrt(variance))

    def _constraints(self, offset: Any) -> list[Any]:
        import cvxpy as cp

        F, V = self.rows
        H = self.lifted_H[:, : self.n]
        weights = row_weights(self.lifted_H, self.lifted_h, self.lifted_h - H @ self.center)[:, None]
        planned = (weights * V) @ cp.Variable(V.shape[1]) if V.size else 0
        return [(weights * F) @ offset + planned <= weights[:, 0]]


def drawn_by_volume(F: Array, count: int, seed: int) -> Array:
    """Points of the boundary of `Fz <= 1`, each with a chance in proportion to the volume of its cone."""
    n = F.shape[1]
    W = polytopes.frame_of(F)
    rays = directions(n, 2**14 if n < 8 else 2**16, seed + 1) @ W.T
    radii = 1 / polytopes.gauge(F, rays)
    shares = np.cumsum((radii / radii.max()) ** n)
    chosen = np.searchsorted(shares, (np.arange(count) + 0.5) / count * shares[-1])
    return np.asarray(rays[chosen] * radii[chosen, None])
