"""The first terms of `D + PD + P^2 D + ...`, and an ellipsoid for the rest. The sum is never formed."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwse_refine.check.sets import MOST_SERIES_NUMBERS, Series
from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array, chunks, unit
from pwse_refine.numerics.geometry.shooting import shot
from pwse_refine.numerics.geometry.sphere import radial_volume
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.numbers import real_array

_MOST_TERMS = 10**6
_GAUGE_TOLERANCE = 1e-9
_VOLUME_TOLERANCE = 1e-3
_VOLUME_DIRECTIONS = 256


class SeriesSet(ConvexSet):
    """`center + sum over k < count of step^k D + tail B`, with the unit ball B. Its `pieces` are those terms.

    D is the sum of the hulls of `points[0]`, `points[1]`, and so on. Each of those hulls holds the origin.
    """

    def __init__(self, step: ArrayLike, points: ArrayLike, count: int, tail: ArrayLike, center: ArrayLike) -> None:
        self.center = real_array(center, "center", (None,))
        self.step = real_array(step, "series_step", (self.n, self.n))
        self.points = real_array(points, "series_points", (None, None, self.n))
        self.tail = real_array(tail, "series_tail", (self.n, self.n))
        self.count = count
        if not self.points.size:
            raise InputError("series_points: expected at least one point")
        most = min(_MOST_TERMS, MOST_SERIES_NUMBERS // self.points.size)
        if not 1 <= count <= most:
            raise InputError(f"series_count: expected from 1 to {most} terms")
        if np.linalg.slogdet(self.tail)[0] == 0:
            raise InputError("series_tail: it must not be singular")

    @property
    def pieces(self) -> int:
        return self.count

    @cached_property
    def stated(self) -> Series:
        """As the checker has it."""
        return Series(self.center, self.step, self.points, self.count, self.tail)

    @property
    def terms(self) -> Array:
        """The points of each term, as (term, summand, point, state)."""
        return self.stated.terms

    @property
    def hulls(self) -> Array:
        """All summands of all terms, as (summand, point, state)."""
        return self.terms.reshape(-1, *self.points.shape[1:])

    @cached_property
    def frame(self) -> Array:
        points = self.terms.reshape(-1, self.n)
        frame = np.linalg.qr(np.vstack([points, self.tail.T])).R.T
        return np.asarray(frame * np.median(self._support(np.linalg.inv(frame))))

    def _heights(self, Y: Array) -> Array:
        """As (summand, point, direction)."""
        return (self.terms.reshape(-1, self.n) @ Y.T).reshape(*self.hulls.shape[:2], len(Y))

    def _support(self, Y: Array) -> Array:
        sums = [self._heights(Y[part]).max(axis=1).sum(axis=0) for part in chunks(len(Y), self.terms[..., 0].size)]
        return np.asarray(np.concatenate(sums) + np.linalg.norm(Y @ self.tail, axis=1))

    def _support_points(self, Y: Array) -> Array:
        hulls = self.hulls
        points = np.asarray(unit(Y @ self.tail) @ self.tail.T)
        for part in chunks(len(Y), self.terms[..., 0].size):
            is_best = self._heights(Y[part]).argmax(axis=1)[:, None] == np.arange(hulls.shape[1])[:, None]
            points[part] += is_best.reshape(self.terms[..., 0].size, -1).T @ hulls.reshape(-1, self.n)
        return points

    def _boundary(self, X: Array, tolerance: float = _GAUGE_TOLERANCE) -> tuple[Array, Array]:
        to_round = np.linalg.inv(self.frame)
        gauges, normals = shot(lambda Y: self._support_points(Y @ to_round) @ to_round.T, X @ to_round.T, tolerance)
        return gauges, normals @ to_round

    def _gauge(self, X: Array) -> Array:
        return self._boundary(X)[0]

    def _normal(self, x: Array) -> Array:
        return np.asarray(self._boundary(x[None])[1][0])

    def _volume(self) -> float:
        return radial_volume(lambda X: self._boundary(X, _VOLUME_TOLERANCE)[0], self.frame, _VOLUME_DIRECTIONS)

    def _constraints(self, offset: Any) -> list[Any]:
        import cvxpy as cp

        hulls = self.hulls
        weights = cp.Variable(hulls.shape[:2], nonneg=True)
        rest = cp.Variable(self.n)
        point = hulls.reshape(-1, self.n).T @ cp.vec(weights, order="C") + self.tail @ rest
        return [cp.sum(weights, axis=1) == 1, cp.norm(rest) <= 1, np.linalg.inv(self.frame) @ (point - offset) == 0]
