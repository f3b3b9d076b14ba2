"""Convex hulls of ellipsoids."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array, magnified, outer
from pwse_refine.numerics.geometry.ellipsoids import Ellipsoids, sampled_boundary
from pwse_refine.numerics.geometry.roots import square_roots
from pwse_refine.numerics.geometry.sphere import directions
from pwse_refine.sets.base import SampledVolume
from pwse_refine.sets.numbers import real_array

_EXACT = 1e-9  # the tolerance of a query, on the gauge

MOST_HULL_OUTCOMES = 128  # modes times corners of the disturbance, for which a hull is sought


class Hull(SampledVolume):
    """Its support function about `center` is the largest `offsets[i].y + sqrt(y' Q[i] y)`. Q may be singular."""

    def __init__(self, Q: ArrayLike, offsets: ArrayLike, center: ArrayLike) -> None:
        self.center = real_array(center, "center", (None,))
        self.Q = real_array(Q, "Q", (None, self.n, self.n))
        self.offsets = real_array(offsets, "offset", (len(self.Q), self.n))

    @property
    def pieces(self) -> int:
        return len(self.Q)

    @cached_property
    def frame(self) -> Array:
        moment = (self.Q + outer(self.offsets, self.offsets)).mean(axis=0)
        try:
            frame = np.linalg.cholesky(moment)
        except np.linalg.LinAlgError:
            raise InputError("ellipsoids: their hull has no interior") from None
        heights = Ellipsoids(self.Q, self.offsets).mapped(np.linalg.inv(frame)).support(directions(self.n, 256))
        if heights.min() <= 0:
            raise InputError("center: it is not strictly inside the hull")
        return np.asarray(frame * np.median(heights))

    @cached_property
    def to_round(self) -> Array:
        return np.linalg.inv(self.frame)

    @cached_property
    def rounded(self) -> Ellipsoids:
        """The members in the coordinates of `frame`."""
        return Ellipsoids(self.Q, self.offsets).mapped(self.to_round)

    def boundary(self, X: Array, enough: float = 0.0) -> tuple[Array, Array]:
        """The gauge at each offset from the centre, from above, and a normal there.

        A gauge is not worked out further once it is known to be at most `enough`.
        """
        X, factors = magnified(X)
        gauges = np.zeros(len(X))
        normals = np.zeros(X.shape)
        moved = X.any(axis=1)
        if moved.any():
            boundary = self.rounded.boundary(X[moved] @ self.to_round.T, _EXACT, enough)
            gauges[moved] = boundary.gauges
            normals[moved] = boundary.normals @ self.to_round
        return factors * gauges, normals

    def _gauge(self, X: Array) -> Array:
        return self.boundary(X)[0]

    def gauge_above(self, x: Array, level: float) -> float:
        return float(self.boundary((x - self.center)[None], enough=level)[0][0])

    def _normal(self, x: Array) -> Array:
        return np.asarray(self.boundary(x[None])[1][0])

    def _support_points(self, Y: Array) -> Array:
        return np.asarray(self.rounded.support_points(Y @ self.frame) @ self.frame.T)

    def _support(self, Y: Array) -> Array:
        return self.rounded.support(Y @ self.frame)

    def _measured(self) -> tuple[float, float]:
        members = self.rounded
        unit = abs(float(np.linalg.det(self.frame)))
        for _ in range(2):
            frame = sampled_boundary(members, directions(self.n, 512), 1e-2).round_frame
            members = members.mapped(np.linalg.inv(frame))
            unit *= abs(float(np.linalg.det(frame)))
        sample = sampled_boundary(members, directions(self.n, 8192, seed=1), 2e-4)
        return sample.volume * unit, sample.volume_error * unit

    def _constraints(self, offset: Any) -> list[Any]:
        """x is a sum of one point from each member, where member i is scaled by `shares[i]`."""
        import cvxpy as cp

        roots = square_roots(self.rounded.Q)
        shares = cp.Variable(self.pieces)
        points = cp.Variable((self.pieces, self.n))
        summed = np.hstack(list(roots)) @ cp.vec(points, order="C") + self.rounded.offsets.T @ shares
        return [self.to_round @ offset == summed, cp.sum(shares) == 1, cp.SOC(shares, points, axis=1)]
