"""A curved set with lines and rays added to it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pwse_refine.check.arithmetic.quotient import Quotient
from pwse_refine.check.arithmetic.rationals import product, rounded
from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array, dots, unit
from pwse_refine.numerics.geometry.shooting import shot
from pwse_refine.sets.base import ConvexSet

_GAUGE_TOLERANCE = 1e-9
_ROUNDING = 1e-12  # of a product with a line or a ray, relative to the sizes of its terms


class UnboundedSet(ConvexSet):
    """The x with `quotient.M x` in `section + cone(recession)`. `lines` and `rays` are in the user's coordinates."""

    as_read: Mapping[str, Any] = {}  # its file's keys. The section has been rounded, so a proof takes these.

    def __init__(self, section: ConvexSet, quotient: Quotient, recession: Array) -> None:
        """`recession` may be in rationals."""
        self.section = section
        self.quotient = quotient
        self.recession = rounded(recession)
        self.lines = quotient.lines
        self.rays = self.recession @ quotient.embedding.T
        self.center = quotient.embedding @ section.center
        self.exact_center = product(quotient.embedding, section.exact_center)

    @property
    def pieces(self) -> int:
        return self.section.pieces

    @property
    def frame(self) -> Array:
        return np.asarray(np.c_[self.quotient.embedding @ self.section.frame, self.lines.T])

    def _shot(self, X: Array) -> tuple[Array, Array]:
        section = self.section
        inverse = np.linalg.inv(section.frame)

        def support_points(Y: Array) -> Array:
            return np.asarray((section.support_points(Y @ inverse) - section.center) @ inverse.T)

        gauge, normals = shot(support_points, X @ inverse.T, _GAUGE_TOLERANCE, rays=unit(self.recession @ inverse.T))
        return gauge, normals @ inverse

    def _gauge(self, X: Array) -> Array:
        X = X @ self.quotient.M.T
        return self._shot(X)[0] if len(self.rays) else np.asarray(self.section.gauge(self.section.center + X))

    def gauge_above(self, x: Array, level: float) -> float:
        inner = self.section.gauge_above(self.quotient.M @ x, level)
        return inner if inner <= level or not len(self.rays) else float(self._gauge((x - self.center)[None])[0])

    def _normal(self, x: Array) -> Array:
        x = self.quotient.M @ x
        if not x.any():
            return np.zeros(self.n)
        y = self.section.normal(x)
        return np.asarray((y if (self.recession @ y <= 0).all() else self._shot(x[None])[1][0]) @ self.quotient.M)

    def _is_finite(self, Y: Array) -> Array:
        free = np.vstack([self.lines, -self.lines, self.rays])
        return np.asarray((_ROUNDING * np.abs(Y) @ np.abs(free).T >= Y @ free.T).all(axis=1))

    def _support(self, Y: Array) -> Array:
        across = Y @ self.quotient.embedding
        return np.where(self._is_finite(Y), self.section.support(across) - dots(across, self.section.center), np.inf)

    def _support_points(self, Y: Array) -> Array:
        if not self._is_finite(Y).all():
            raise NumericalError("no point of the set is furthest in this direction")
        return np.asarray(
            self.section.support_points(Y @ self.quotient.embedding) @ self.quotient.embedding.T - self.center
        )

    def _volume(self) -> float:
        return float("inf")

    def _constraints(self, offset: Any) -> list[Any]:
        import cvxpy as cp

        along = self.recession.T @ cp.Variable(len(self.rays), nonneg=True) if len(self.rays) else 0
        return self.section.constraints(self.section.center + self.quotient.M @ offset - along)
