"""A set's centre lies strictly inside it, and where the problem has a `contraction` an input holds it still.

The gauge is measured from the centre. So a filter needs the first claim, and so does each step that contracts about
the centre. Every kind's proof shows it. With the second claim, a contraction on the boundary holds inside too.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pwse_refine.certify.verdict import Rejection
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact.balls import EPS, Ball
from pwse_refine.numerics.exact.rationals import nearest_point, product, rational, rounded
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.uncertainty import corners
from pwse_refine.sets.base import ConvexSet

# An equilibrium is seldom a vector of doubles. So a step may move the centre by this share of the numbers that it adds.
_ROUNDING = 16 * EPS


def not_inside() -> Rejection:
    return Rejection("interior", "the centre is not strictly inside the set", final=True)


def prove_within_rows(H: Array, h: Array, center: Array) -> None:
    if not (product(H, center) < rational(h)).all():
        raise not_inside()


def surround_origin(points: Ball, weights: Array) -> bool:
    """Whether the origin lies strictly inside the hull of the points.

    The rows of `weights` combine the points into about each axis, and then each negated axis. Take any direction, with
    a largest entry of 1 in size. The combination for that entry has a positive product with it, and so has some point.
    """
    axes = np.eye(points.mid.shape[1])
    misses = weights.clip(0) @ points - np.vstack([axes, -axes])
    return bool((Ball(misses.size).sum().hi < 1).all())


def prove_held_still(problem: Problem, start: ConvexSet, ends: Sequence[ConvexSet]) -> None:
    """In each mode, an admissible input takes the centre to that of the mode's end. The disturbance is a constant."""
    n = problem.n
    m = problem.m
    center = start.exact_center
    w = corners(problem.disturbance.summands[:, :1])[0]
    fixed = np.r_[center, rational(np.zeros(m)), rational([1]), w]
    joint = problem.joint.exact_H
    for group in problem.groups:
        H = [problem.input.exact_H, joint[:, n:]]
        h = [rational(problem.input.h), rational(problem.joint.h) - product(joint[:, :n], center)]
        for k in group:
            mode = problem.system.modes[k]
            drift = product(mode.step.mid, fixed) - ends[k].exact_center
            terms = rounded(product(mode.step.size, np.abs(fixed))) + np.abs(ends[k].center)
            slack = rational(_ROUNDING * (terms + np.abs(ends[k].frame).sum(axis=1)))
            H += [mode.exact_B.mid, -mode.exact_B.mid]
            h += [slack - drift, slack + drift]
        if nearest_point(np.zeros(m), np.vstack(H), np.concatenate(h)) is None:
            reason = "no input holds the centre still, so the gauge does not contract there"
            raise Rejection("equilibrium", reason, state=start.center, final=True, modes=group)
