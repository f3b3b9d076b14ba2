"""Where rays leave a convex hull of ellipsoids, by sequential quadratic programming.

The gauge at x is the largest `y.x` over the y with `h_i(y) <= 1`, for the support function `h_i` of each member. The
gradient of `h_i` is the member's furthest point along y. The multipliers weigh those points, and the sum is x.
Flat members lack curvature, so it is damped in the manner of Levenberg and Marquardt.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import daqp
import numpy as np

from pwse_refine.check.errors import check_time
from pwse_refine.numerics.arrays import Array, outer

_AFTER_A_RISE, _AFTER_A_FALL = 0.2, 2.5  # factors on the damping
_LEAST_DAMPING = 1e-7
_ALONG_X = 0.01  # more would hold back a normal that has to grow
_HELD_FAST = 1e6  # the stiffness with which a member that carries weight holds the normal
_LEAST_STIFFNESS = 1e-4  # it caps the gauge's curvature at a kink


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

    @property
    def axis_gauges(self) -> Array: ...

    @property
    def rounding(self) -> float: ...

    def heights(self, Y: Array) -> Array: ...


class Tangents:
    """A working set of members for each ray, seen along a normal with `h(y) = 1`."""

    def __init__(self, hull: Members, Y: Array, multipliers: Array | None = None) -> None:
        count, n = Y.shape
        self._member_count = len(hull.Q)
        self._axis_gauges = hull.axis_gauges
        size = min(len(hull.Q), 4 * n + 8)
        if multipliers is None:
            multipliers = np.zeros((count, len(hull.Q)))
        heights = hull.heights(Y)
        tops = heights.max(axis=1, keepdims=True)
        self.Y = Y / tops
        # Members that carry weight stay, and the others make way for the highest.
        heights[multipliers > 0] = np.inf
        self.members = np.argpartition(heights, -size, axis=1)[:, -size:]
        self._places = np.arange(count)[:, None], self.members
        self.weights = multipliers[self._places]
        self._Q = hull.Q.take(self.members, axis=0)
        spokes = (self._Q.reshape(count, -1, n) @ self.Y[..., None]).reshape(count, size, n)
        # Across a flat member only rounding is left. This keeps its point inside it.
        rounding = hull.rounding * np.vecdot(self.Y, self.Y)[:, None, None]
        self._radii = np.sqrt(np.abs(spokes @ self.Y[..., None]) + rounding)
        self._spokes = spokes / self._radii
        self.points = self._spokes + hull.offsets.take(self.members, axis=0)

    def gauges_above(self, X: Array) -> Array:
        """The gauge of a sum is at most the sum of the gauges: of the weighted points, and of the rest by axes."""
        missing = X - (self.weights[:, None] @ self.points)[:, 0]
        forwards, backwards = self._axis_gauges
        return np.asarray(self.weights.sum(axis=1) + np.maximum(missing * forwards, -missing * backwards).sum(axis=1))

    def stepped(self, X: Array, rays: Array, dampings: Array, tolerance: float) -> tuple[Array, Array]:
        """The next normals and multipliers of these rays, which lead through their rows of X."""
        # There is no curvature along y. The limits fix that direction, so some may be added along x.
        curvature = self._curvature() + _ALONG_X * outer(X, X)
        curvature += (dampings[:, None, None] + _LEAST_DAMPING) * np.eye(X.shape[1])
        rooms = 1 - (self.points @ self.Y[..., None])[..., 0]
        Y = self.Y.copy()
        weights = self.weights.copy()
        for k in rays.tolist():
            move, _, _, info = daqp.solve(curvature[k], -X[k], self.points[k], rooms[k], primal_tol=tolerance / 10)
            Y[k] += move
            weights[k] = info["lam"]
        multipliers = np.zeros((len(Y), self._member_count))
        multipliers[self._places] = np.maximum(weights, 0)
        return Y, multipliers

    def gauge_curvature(self, rays: Array) -> Array:
        """The Hessian of the gauge, where the members that carry weight go on doing so."""
        carrying = self.points[rays] * (self.weights[rays] > 0)[..., None]
        stiffness = self._curvature()[rays] + _HELD_FAST * carrying.mT @ carrying
        roots = np.linalg.inv(np.linalg.cholesky(stiffness + _LEAST_STIFFNESS * np.eye(self.Y.shape[1])))
        return np.asarray(roots.mT @ roots)

    def _curvature(self) -> Array:
        """The Hessian of the Lagrangian."""
        count, size, n = self.points.shape
        bending = self.weights[:, None] / self._radii.mT
        of_shapes = (bending @ self._Q.reshape(count, size, -1)).reshape(count, n, n)
        return np.asarray(of_shapes - (self._spokes.mT * bending) @ self._spokes)


class Damping:
    """For each ray. The first step takes the hull for a ball."""

    def __init__(self, count: int, n: int) -> None:
        self._dampings = np.full(count, 1 / _AFTER_A_RISE)
        self._normals = np.zeros((count, n))

    def for_step(
        self, tangents: Tangents, X: Array, rays: Array | slice = slice(None), least: Array | float = 0.0
    ) -> Array:
        """It falls where the last step has raised `y.x`."""
        has_risen = np.vecdot(tangents.Y - self._normals[rays], X) >= 0
        factors = np.where(has_risen, _AFTER_A_RISE, _AFTER_A_FALL)
        self._dampings[rays] = np.maximum(factors * self._dampings[rays], least)
        self._normals[rays] = tangents.Y
        return self._dampings[rays]


def boundary_by_sqp(hull: Members, X: Array, start: Array, tolerance: float, enough: Array, steps: int) -> Boundary:
    """For unit vectors X, from a guess of each normal. A gauge is not worked out further once it is `enough`."""
    count = len(X)
    here = Tangents(hull, start)
    best = Boundary(np.full(count, np.inf), here.Y.copy(), here.members.copy(), np.ones(here.members.shape))
    below = np.full(count, -np.inf)
    damping = Damping(*X.shape)
    live = np.arange(count)
    for step in range(steps + 1):
        check_time()
        x = X[live]
        reach = np.vecdot(x, here.Y)
        is_higher = reach > below[live]
        below[live[is_higher]] = reach[is_higher]
        best.normals[live[is_higher]] = here.Y[is_higher]
        if step:
            _keep_lower(best, live, here, here.gauges_above(x))
        goes_on = np.flatnonzero((best.gauges > np.maximum(below * (1 + tolerance), enough))[live])
        if step == steps or not len(goes_on):
            break
        Y, multipliers = here.stepped(x, goes_on, damping.for_step(here, x, live), tolerance)
        live = live[goes_on]
        here = Tangents(hull, Y[goes_on], multipliers[goes_on])
    return best


def _keep_lower(best: Boundary, live: Array, here: Tangents, gauges: Array) -> None:
    is_lower = gauges < best.gauges[live]
    places = live[is_lower]
    best.gauges[places] = gauges[is_lower]
    best.members[places] = here.members[is_lower]
    best.weights[places] = here.weights[is_lower]
