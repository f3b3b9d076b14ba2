"""A piecewise core plus the hull of some points: the invariant set under a disturbance that is not measured."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import nnls

from pwse_refine.check.arithmetic.rationals import rational
from pwse_refine.errors import InputError, NumericalError
from pwse_refine.numerics.arrays import Array, chunks, dots
from pwse_refine.numerics.geometry.shooting import shot
from pwse_refine.numerics.geometry.sphere import ball_volume, directions, round_frame
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.fan_set import FanSet
from pwse_refine.sets.numbers import real_array
from pwse_refine.sets.piecewise import PiecewiseSemiEllipsoid

_FEW_POINTS = 4
_MOST_NEWTON_STEPS = 24
_ROUNDING = 1e-9  # of the points
_WELL_INSIDE = 0.9  # a gauge of the core
_GAUGE_TOLERANCE = 1e-9
_POINTS_AT_ONCE = 50
_ATTEMPTS = 3  # to see that a point is inside, before its gauge is worked out
_NEWTON_TOLERANCE = 1e-10
_SAME_HEIGHT = 1e-11
_VOLUME_DIRECTIONS = 2**15
_VOLUME_TOLERANCE = 3e-4


class SummedSet(ConvexSet):
    """The controller steers into `core`, and the disturbance then adds a point of the hull of `plus`.

    The core's centre need not lie in the sum. The set's own `center` does, and `spread` is `plus` as seen from there.
    """

    def __init__(self, core: PiecewiseSemiEllipsoid, plus: ArrayLike) -> None:
        self.core = core
        self.plus = real_array(plus, "plus", (None, core.n))
        if not len(self.plus):
            raise InputError("plus: expected at least one point")
        shift = np.zeros(core.n) if self._holds_the_cores_centre() else self.plus.mean(axis=0)
        self.center = core.center + shift
        self.shift = shift
        self.spread = self.plus - shift

    @cached_property
    def exact_center(self) -> Array:
        return np.asarray(self.core.exact_center + rational(self.shift))

    def _holds_the_cores_centre(self) -> bool:
        """Whether the point of the hull that is nearest to zero is well within the core's reach."""
        size = np.abs(self.plus).max() or 1.0
        weights = nnls(np.vstack([self.plus.T / size, np.ones(len(self.plus))]), np.eye(self.core.n + 1)[-1])[0]
        nearest = weights @ self.plus / weights.sum()
        if (np.abs(nearest) <= _ROUNDING * np.abs(self.plus).max(axis=0)).all():
            return True
        with suppress(InputError, NumericalError):  # a malformed core is for the verifier to name
            return bool(self.core.gauge(self.core.center - nearest) < _WELL_INSIDE)
        return False

    @property
    def pieces(self) -> int:
        return self.core.pieces

    @property
    def frame(self) -> Array:
        return self.core.frame

    def _support_points(self, Y: Array) -> Array:
        return np.asarray(
            self.core.support_points(Y) - self.core.center + self.spread[(Y @ self.spread.T).argmax(axis=1)]
        )

    def _support(self, Y: Array) -> Array:
        return np.asarray(self.core.function(Y) + (Y @ self.spread.T).max(axis=1))

    def _shot(self, X: Array, enough: float = 0.0) -> tuple[Array, Array]:
        function = self.core.function
        cells = function.rounded[0]
        plus = self.spread @ function.to_round.T
        parts = [
            summed_boundary(cells, plus, X[p] @ function.to_round.T, _GAUGE_TOLERANCE, enough)
            for p in chunks(len(X), _POINTS_AT_ONCE)
        ]
        return np.concatenate([gauge for gauge, _ in parts]), np.vstack([y for _, y in parts]) @ function.to_round

    def _gauge(self, X: Array) -> Array:
        return np.array([self.normal(x) @ x for x in X]) if len(X) <= _FEW_POINTS else self._shot(X)[0]

    def gauge_above(self, x: Array, level: float) -> float:
        """Mostly, x less one of the points lies in the core. That is far quicker to see than the gauge of the sum."""
        offset = x - self.center
        point = offset
        attempts = _ATTEMPTS if level >= 1 else 0
        for attempt in range(attempts):
            normal = self.core.normal(point) if point.any() else point
            if attempt and normal @ point <= level:
                return level
            point = offset - level * self.spread[(self.spread @ normal).argmax()]
        return float(self.normal(offset) @ offset)

    def _normal(self, x: Array) -> Array:
        if not x.any():
            return np.zeros(self.n)
        normal = self._normal_by_newton(x)
        return np.asarray(self._shot(x[None])[1][0]) if normal is None else normal

    def _normal_by_newton(self, x: Array) -> Array | None:
        """The answer where the ray leaves the sum at a boundary point of the core plus a corner or an edge of the
        summand. That is nearly everywhere, and it takes a few of the core's normals.

        Each of those bounds the gauge from below. Where the rest of x lies in the core, that bounds it from above.
        """
        normal = self.core.normal(x)
        heights = self.spread @ normal
        added = self.spread[heights.argmax()]
        level = normal @ x / (1 + heights.max())
        overshot = None  # a point of the summand beyond the best one, and the core's normal there
        for _ in range(_MOST_NEWTON_STEPS):
            rest = x - level * added
            if level <= 0 or not rest.any():
                return None
            last = normal
            normal = self.core.normal(rest)
            heights = self.spread @ normal
            lower = normal @ x / (1 + heights.max())
            if max(level, normal @ rest) <= lower * (1 + _NEWTON_TOLERANCE):
                return np.asarray(normal / (1 + heights.max()))
            level = max(level, lower)
            if heights.max() - normal @ added > _SAME_HEIGHT:
                far, far_normal = overshot or (self.spread[heights.argmax()], last)
                overshot = added, normal
                # The secant rule, for the point of the edge at which the normal is square to it.
                here, there = normal @ (far - added), far_normal @ (far - added)
                added = added + (far - added) * (here / (here - there) if here > 0 > there else 1)
        return None

    def _volume(self) -> float:
        function = self.core.function
        cells = function.rounded[0]
        plus = self.spread @ function.to_round.T
        frame = round_frame(lambda X: rough_boundary(cells, plus, X)[0], np.eye(self.n))
        return summed_volume(cells, plus, frame, _VOLUME_DIRECTIONS) * abs(float(np.linalg.det(function.frame)))

    def _constraints(self, offset: Any) -> list[Any]:
        import cvxpy as cp

        weights = cp.Variable(len(self.spread), nonneg=True)
        return [cp.sum(weights) == 1, *self.core.constraints(self.core.center + offset - self.spread.T @ weights)]


def summed_boundary(core: FanSet, plus: Array, X: Array, tolerance: float, enough: float = 0.0) -> tuple[Array, Array]:
    return shot(lambda Y: core.support_points(Y) + plus[(Y @ plus.T).argmax(axis=1)], X, tolerance, enough)


def rough_boundary(core: FanSet, plus: Array, X: Array) -> tuple[Array, Array]:
    """The gauge of the sum from below, by the core's own normals. It errs at second order in the size of `plus`."""
    gauge, normals = core.boundary(X)
    return gauge / (1 + (normals @ plus.T).max(axis=1)), normals


def summed_volume(core: FanSet, plus: Array, frame: Array, count: int, seed: int = 0) -> float:
    """The rough gauge on many directions, corrected by the exact one on fewer."""
    n = len(frame)
    few = directions(n, 2 ** min(12, 6 + 2 * n), seed + 1) @ frame.T
    exact = dots(summed_boundary(core, plus, few, _VOLUME_TOLERANCE)[1], few)
    rough = rough_boundary(core, plus, few)[0]
    correction = np.sum(np.maximum(exact, rough) ** -n) / np.sum(rough**-n)
    mean = np.mean(rough_boundary(core, plus, directions(n, count, seed) @ frame.T)[0] ** -n)
    return float(ball_volume(n) * abs(np.linalg.det(frame)) * mean * correction)
