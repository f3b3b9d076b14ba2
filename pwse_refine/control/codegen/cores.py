"""Where the C filter may steer into a summed set's core, which is far quicker than to try each corner on the sum.

Let T be the core, D the hull of the points, and W the disturbance. If `W + (s - 1) T` lies in D, then a next state in
`s T` is safe. That is checked here. It is another matter whether some input reaches `s T`: `room.py` sees to that.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from pwse_refine.check.arithmetic.balls import Ball, mean_of
from pwse_refine.check.problem.disturbances import MOST_CORNERS, corners
from pwse_refine.control.codegen.parts import Part
from pwse_refine.numerics.arrays import Array

_COVERED = 1e-9  # on the core's gauge. What sticks out by less than this is taken off the scale.


def is_summed(part: Part) -> bool:
    return "plus" in part.fields


def with_scale(part: Part, scale: float) -> Part:
    return replace(part, fields=part.fields | {"core_scale": scale}) if is_summed(part) else part


def on_equal_summand(part: Part) -> Part | None:
    """If the points are the disturbance of every edge. The core then has exactly the next states that are safe."""
    if not is_summed(part):
        return part
    plus = part.fields["plus"]
    uncovered = _uncovered(part, plus, part.fields["generators"])
    if uncovered > _COVERED or any(
        _uncovered(part, corners_on_edge, plus) > _COVERED for corners_on_edge in part.fields["generators"]
    ):
        return None
    return with_scale(part, 1 - uncovered)


def on_wider_summand(part: Part, widths: Array, scale: float) -> Part | None:
    """If the points cover the disturbance plus a box of these half widths, which holds `scale - 1` times the set."""
    if not is_summed(part):
        return part
    sides = (part.map * widths).T
    sides = sides[sides.any(axis=1)]
    if part.fields["corners"] * 2 ** len(sides) > MOST_CORNERS:
        return None
    box = corners(np.stack([sides, -sides], axis=1)) if len(sides) else np.zeros((1, part.dimension))
    uncovered = _uncovered(part, part.fields["plus"], part.fields["generators"][:, :, None] + box)
    return None if uncovered > _COVERED else with_scale(part, scale - uncovered)


def _uncovered(part: Part, hull: Array, points: Array) -> float:
    """A bound on how far the points stick out of the hull, on the core's gauge. It stops at the first that is out."""
    size = np.abs(hull).max() or 1.0
    columns = np.vstack([hull.T / size, np.ones(len(hull))])
    furthest = 0.0
    for point in np.unique(points.reshape(-1, part.dimension), axis=0):
        weights = nnls(columns, np.r_[point / size, 1.0], maxiter=100 * len(hull))[0]
        if not weights.any():
            return np.inf
        furthest = max(furthest, part.slope * float((mean_of(Ball(hull), weights[None]) - point).norm()[0]))
        if furthest > _COVERED:
            break
    return furthest
