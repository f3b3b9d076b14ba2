"""Where rays leave a convex hull of ellipsoids, by sequential quadratic programming.

The gauge at x is the largest `y.x` over the y with `h_i(y) <= 1`, for the support function `h_i` of each member. The
gradient of `h_i` is the member's furthest point along y. The multipliers weigh those points, and the sum is x.
Flat members lack curvature, so it is damped in the manner of Levenberg and Marquardt.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import daqp
import numpy as np

from pwse_refine.numerics.arrays import Array, outer
from pwse_refine.numerics.deadline import check_time

_MOST_STEPS = 40
_AFTER_A_RISE, _AFTER_A_FALL = 0.2, 4.0  # factors on the damping
_LEAST_DAMPING = 1e-7


class Boundary(NamedTuple):
    """For each point: its gauge from above, and a normal y with `h(y) = 1`. So `y.x` bounds the gauge from below.

    The point over its gauge is a mean of points of the ellipsoids `members`, with these `weights`.
    """

    gauges: Array
    normals: Array
    members: Array
    weights: Array


class Members(Protocol):
    @property
    def Q(self) -> Array: ...

    @property
    def offsets(self) -> Array: ...

    def heights(self, Y: Array) -> Array: ...


class _Linearised:
    """A working set of members for each ray, seen along a normal with `h(y) = 1`."""

    def __init__(self, hull: Members, Y: Array, multipliers: Array, size: int) -> None:
        count, n = Y.shape
        heights = hull.heights(Y)
        tops = heights.max(axis=1, keepdims=True)
        self.Y = Y / tops
        # Members that carry weight stay, and the others make way for the highest.
        heights[multipliers > 0] = np.inf
        self.members = np.argpartition(heights, -size, axis=1)[:, -size:]
        self.places = np.arange(count)[:, None], self.members
        self.weights = multipliers[self.places]
        self._Q = hull.Q.take(self.members, axis=0)
        spokes = (self._Q.reshape(count, -1, n) @ self.Y[..., None]).reshape(count, size, n)
        self._radii = np.sqrt(np.maximum(spokes @ self.Y[..., None], 1e-24))
        self._spokes = spokes / self._radii
        self.points = self._spokes + hull.offsets.take(self.members, axis=0)

    def gauges_above(self, X: Array) -> Array:
        """What is missing from x adds at most its length times that of the longest normal, for which y's stands in."""
        missing = X - (self.weights[:, None] @ self.points)[:, 0]
        squares = np.vecdot(missing, missing) * np.maximum(np.vecdot(self.Y, self.Y), 1)
        return np.asarray(self.weights.sum(axis=1) + 2 * np.sqrt(squares))

    def curvature(self) -> Array:
        """The Hessian of the Lagrangian."""
        count, size, n = self.points.shape
        bending = self.weights[:, None] / self._radii.mT
        of_shapes = (bending @ self._Q.reshape(count, size, -1)).reshape(count, n, n)
        return np.asarray(of_shapes - (self._spokes.mT * bending) @ self._spokes)


def boundary_by_sqp(hull: Members, X: Array, start: Array, tolerance: float, enough: Array, damping: float) -> Boundary:
    """For unit vectors X, from a guess of each normal. A gauge is not worked out further once it is `enough`.

    With a `damping` of 1, the first step takes the hull for a ball. A close guess should have less.
    """
    count, n = X.shape
    size = min(len(hull.Q), 4 * n + 8)
    best = Boundary(np.full(count, np.inf), np.zeros((count, n)), np.zeros((count, size), int), np.ones((count, size)))
    below = np.full(count, -np.inf)
    last_reach = below.copy()
    dampings = np.full(count, damping / _AFTER_A_RISE)
    live = np.arange(count)
    here = _Linearised(hull, start, np.zeros((count, len(hull.Q))), size)
    for step in range(_MOST_STEPS):
        check_time()
        x = X[live]
        reach = np.vecdot(x, here.Y)
        is_higher = reach > below[live]
        below[live[is_higher]] = reach[is_higher]
        best.normals[live[is_higher]] = here.Y[is_higher]
        if step:
            _keep_lower(best, live, here, here.gauges_above(x))
        goes_on = np.flatnonzero((best.gauges > np.maximum(below * (1 + tolerance), enough))[live])
        if not len(goes_on):
            break
        dampings[live] *= np.where(reach >= last_reach[live], _AFTER_A_RISE, _AFTER_A_FALL)
        last_reach[live] = reach
        # There is no curvature along y. The limits fix that direction, so any may be added along x.
        curvature = here.curvature() + outer(x, x) + (dampings[live, None, None] + _LEAST_DAMPING) * np.eye(n)
        rooms = 1 - (here.points @ here.Y[..., None])[..., 0]
        Y = here.Y
        multipliers = np.zeros((len(live), len(hull.Q)))
        for k in goes_on.tolist():
            move, _, _, info = daqp.solve(curvature[k], -x[k], here.points[k], rooms[k], primal_tol=tolerance / 10)
            Y[k] += move
            here.weights[k] = info["lam"]
        multipliers[here.places] = np.maximum(here.weights, 0)
        live = live[goes_on]
        here = _Linearised(hull, Y[goes_on], multipliers[goes_on], size)
    return best


def _keep_lower(best: Boundary, live: Array, here: _Linearised, gauges: Array) -> None:
    is_lower = gauges < best.gauges[live]
    places = live[is_lower]
    best.gauges[places] = gauges[is_lower]
    best.members[places] = here.members[is_lower]
    best.weights[places] = here.weights[is_lower]
