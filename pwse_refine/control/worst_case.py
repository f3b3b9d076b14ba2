"""The gauge of the next state under the worst disturbance. It is convex, so each evaluation gives cuts."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import nnls

from pwse_refine.check.problem.disturbances import MOST_CORNERS, corners
from pwse_refine.errors import InputError, NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.uncertainty import support_of_sum
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.implicit import ImplicitSet
from pwse_refine.sets.kinds import known_kind_of
from pwse_refine.sets.polytope import Polytope
from pwse_refine.sets.product import ProductSet
from pwse_refine.sets.summed import SummedSet
from pwse_refine.sets.unbounded import UnboundedSet

# From the undisturbed next state, as an offset from the centre, to gauges and their gradients. The worst is among them.
# They may be lower bounds, as long as they are above the given level wherever the worst gauge is.
WorstCase = Callable[[Array, float], tuple[Array, Array]]

_FACETS_AT_ONCE = 4
_IN_HULL = 1e-11  # a relative distance that counts as rounding


def worst_case(safe: ConvexSet, generators: Array) -> WorstCase:
    """The disturbance adds one point from the hull of each of `generators`."""
    return WORST_CASES.get(known_kind_of(safe).set_class, at_corners)(safe, generators)


def at_corners(safe: ConvexSet, generators: Array) -> WorstCase:
    """For any set: the gauge is convex, so it is highest at a corner of the disturbance."""
    return partial(_corners, safe, corners_of(generators))


def on_ball(safe: Ellipsoid, generators: Array) -> WorstCase:
    to_ball = np.linalg.inv(safe.frame)
    return partial(_ball, to_ball, corners_of(generators) @ to_ball.T)


def on_facets(safe: Polytope, generators: Array) -> WorstCase:
    return partial(_facets, safe.F, support_of_sum(generators, safe.F))


def with_one_plan(safe: ImplicitSet, generators: Array) -> WorstCase:
    """One plan must serve every disturbance, as in the proof."""
    if not generators.any():
        return at_corners(safe, generators)
    F, V = safe.rows
    tightened = ImplicitSet(np.c_[F, V], 1 - support_of_sum(generators, F), np.zeros(safe.n))
    return partial(_corners, tightened, np.zeros((1, safe.n)))


def into_core(safe: SummedSet, generators: Array) -> WorstCase:
    """Where the summand is the disturbance, the two cancel."""
    ends = corners_of(generators)
    if is_in_hull(safe.spread, ends, safe.frame) and is_in_hull(ends, safe.spread, safe.frame):
        return partial(_in_core, safe.core, safe.spread)
    return at_corners(safe, generators)


def by_factors(safe: ProductSet, generators: Array) -> WorstCase:
    axes = np.eye(safe.n)
    return _through([(axes[states], factor) for states, factor in safe.factors], generators)


def across_lines(safe: UnboundedSet, generators: Array) -> WorstCase:
    if len(safe.rays):
        return at_corners(safe, generators)
    return _through([(safe.quotient.M, safe.section)], generators)


WORST_CASES: dict[type[ConvexSet], Callable[[Any, Array], WorstCase]] = {
    Ellipsoid: on_ball,
    Polytope: on_facets,
    ImplicitSet: with_one_plan,
    SummedSet: into_core,
    ProductSet: by_factors,
    UnboundedSet: across_lines,
}


def corners_of(generators: Array) -> Array:
    try:
        return corners(generators)
    except NumericalError:
        raise InputError(
            f"safe: on a curved set the filter tries each corner of the disturbance, and the limit is {MOST_CORNERS}; "
            "take the polytope or the implicit set"
        ) from None


def _facets(F: Array, loads: Array, ahead: Array, level: float) -> tuple[Array, Array]:
    gauges = F @ ahead + loads
    worst = np.argpartition(-gauges, _FACETS_AT_ONCE)[:_FACETS_AT_ONCE] if len(F) > _FACETS_AT_ONCE else slice(None)
    return gauges[worst], F[worst]


def _corners(safe: ConvexSet, ends: Array, ahead: Array, level: float) -> tuple[Array, Array]:
    points = ahead + ends
    point = points[safe.gauge(safe.center + points).argmax() if len(points) > 1 else 0]
    normal = safe.normal(point) if point.any() else 0 * point
    return np.array([normal @ point]), normal[None]


def _ball(to_ball: Array, ends: Array, ahead: Array, level: float) -> tuple[Array, Array]:
    points = to_ball @ ahead + ends
    gauges = np.sqrt((points * points).sum(axis=1))
    worst = gauges.argmax()
    return gauges[worst, None], (points[worst] @ to_ball / (gauges[worst] or 1))[None]


def _in_core(core: ConvexSet, spread: Array, ahead: Array, level: float) -> tuple[Array, Array]:
    """With the core T and the summand D, `z + D` lies in `L (T + D)` exactly where `z + (1 - L) D` lies in `L T`."""
    points = ahead + (1 - level) * spread if level < 1 else ahead[None]
    normals = np.array([core.normal(point) if point.any() else point for point in points])
    reaches = (normals @ spread.T).max(axis=1)
    return (normals @ ahead + reaches) / (1 + reaches), normals / (1 + reaches[:, None])


def _through(parts: list[tuple[Array, ConvexSet]], generators: Array) -> WorstCase:
    """Each part sees the state through a matrix."""
    return partial(_of_parts, [(M, worst_case(part, generators @ M.T)) for M, part in parts])


def _of_parts(parts: list[tuple[Array, WorstCase]], ahead: Array, level: float) -> tuple[Array, Array]:
    cuts = [(M, *worst(M @ ahead, level)) for M, worst in parts]
    return np.concatenate([gauges for _, gauges, _ in cuts]), np.vstack([normals @ M for M, _, normals in cuts])


def is_in_hull(hull: Array, points: Array, frame: Array) -> bool:
    """Up to rounding, in the coordinates of `frame`, where the set is round."""
    hull, points = (np.linalg.solve(frame, rows.T).T for rows in (hull, points))
    size = max(np.abs(hull).max(), np.abs(points).max()) or 1.0
    hull, points = (np.c_[rows / size, np.ones(len(rows))] for rows in (hull, points))
    return all(nnls(hull.T, point)[1] < _IN_HULL for point in points)
