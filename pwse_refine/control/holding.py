"""In continuous time: for how long the filter's input may be held.

Let v be the velocity at the state x where the filter was called. Its Euler step takes the gauge to `1 - rate * step` or
less. So by convexity `x + t v` has a gauge of at most `1 - rate * t`, for t up to the step. The true state differs from
that by the integral of `A (x(t) - x)`. While the state is in the set, the gauge of that is at most `K t^2 / 2`, where K
bounds the gauge of A times a velocity. So the state stays inside until `t = 2 rate / K`.
"""

from __future__ import annotations

import numpy as np

from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.solvers.lp import LinearProgram
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.uncertainty import spread_of, support_of_sum
from pwse_refine.sets.base import ConvexSet

_SPARE = 0.9  # for the tolerances of the gauges and the LPs


def longest_hold(plant: Problem, safe: ConvexSet, step: float, rate: float) -> float:
    """0 if the set has no margin, or if the velocities in it have no bound."""
    if not rate:
        return 0.0
    # A gauge is at most the sum of its values along the axes of any frame.
    axes = safe.frame.T
    weights = np.maximum(safe.gauge(safe.center + axes), safe.gauge(safe.center - axes))
    to_axes = np.linalg.inv(safe.frame)[weights > 0]
    bend = 0.0
    for group in plant.groups:
        rows = np.vstack([to_axes @ plant.modes[k][0] for k in group])
        largest = np.max([_highest_velocity(plant, k, safe, step, sign * rows) for k in group for sign in (1, -1)], 0)
        bend = max(bend, float((largest.reshape(len(group), -1) @ weights[weights > 0]).max()))
    return min(step, _SPARE * 2 * rate / bend) if bend else step


def _highest_velocity(plant: Problem, mode: int, safe: ConvexSet, step: float, Y: Array) -> Array:
    """Along each row, over the set and the inputs that the filter can give."""
    A, B = plant.modes[mode]
    disturbance = plant.disturbance
    drift = Y @ (plant.offsets[mode] + disturbance.E[mode] @ disturbance.middle)
    generators = spread_of(disturbance)[mode]
    inputs = LinearProgram(plant.input.H, plant.input.h) if len(plant.input.h) else None
    by_limits = [0.0 if not row.any() else inputs.maximum(row) if inputs else np.inf for row in Y @ B]
    # The Euler step ends in the set, which bounds the input's push even if it has no limits.
    widths = safe.support(Y) + safe.support(-Y)
    by_step = widths / step + safe.support(-Y @ A) - drift + support_of_sum(generators, -Y)
    return np.asarray(safe.support(Y @ A) + drift + support_of_sum(generators, Y) + np.minimum(by_limits, by_step))
