"""The tube as a polytope: the largest invariant set within a slightly wider bound on the reachable errors."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pwse_refine.control.tubes.error_loop import ErrorLoop
from pwse_refine.control.tubes.reachable import Reachable
from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array, dots, unit
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.numerics.geometry.halfspaces import TooManyFacets
from pwse_refine.numerics.geometry.sphere import directions
from pwse_refine.prepare.kernel.admissible import AdmissibleRows, LinearLoop, RowRule
from pwse_refine.sets.polytope import Polytope

_MOST_FACETS = 2000
_MOST_PROGRAMS = 10_000
_DIRECTIONS = 64  # beside the given normals
# The accuracy is spent on three things.
_THICKNESS = 0.15  # this share on a thicker disturbance
_WIDENING = 0.6  # this share on a wider bound
_GAPS = 3  # in two states, it is this many times the gap between the known errors and the rest
_PROOF_SHARE = 0.1  # of the disturbance's thickness


def polytope_tube(loop: ErrorLoop, accuracy: float, normals: Array) -> Polytope:
    """It is accurate along the `normals`, and in up to two states along every direction."""
    n = len(loop.frame)
    # The disturbance is thickened, which gives a flat tube an interior, and the proof its margin.
    reachable = Reachable(loop, thickness=_THICKNESS * accuracy * (1 - loop.rate) / np.sqrt(n))
    normals = unit(np.vstack([normals @ loop.frame, np.eye(n), -np.eye(n)]))
    if n > 1:
        normals = np.vstack([normals, directions(n, _DIRECTIONS)])
    points = reachable.furthest(normals)
    if n == 2:
        normals, points = _all_round(reachable, points, accuracy / _GAPS)
    F = _invariant_part(reachable, normals / ((1 + _WIDENING * accuracy) * (normals @ points.T).max(axis=1))[:, None])
    H = (polytopes.extreme_points(F) if n <= 4 else F) @ np.linalg.inv(loop.frame)
    return Polytope(H, 1 + H @ loop.center, loop.center)


def _all_round(reachable: Reachable, points: Array, gap: float) -> tuple[Array, Array]:
    """The facets and the points of a hull of reachable errors, beyond which none lies by more than the gap."""
    while len(points) < 4 * _MOST_FACETS:
        facets = polytopes.joggled_hull(points)[0]
        more = reachable.furthest(facets)
        is_beyond = dots(facets, more) > 1 + gap
        if not is_beyond.any():
            return facets, points
        points = np.vstack([points, more[is_beyond]])
    raise NumericalError("the tube has too many facets")


def _invariant_part(reachable: Reachable, bound: Array) -> Array:
    """Of `bound z <= 1`. Most of the disturbance's thickness may be used up, and the rest is the proof's margin."""
    most_rows = _MOST_PROGRAMS // max(2, len(reachable.steps))
    rule = RowRule(most_rows, level=1.0, spare_cube=(1 - _PROOF_SHARE) * reachable.thickness)
    with suppress(TooManyFacets):
        facets = AdmissibleRows(LinearLoop(reachable.steps, reachable.support, bound), rule).facets
        if len(facets) <= _MOST_FACETS:
            return facets
    raise NumericalError("no polytope of this accuracy was found")
