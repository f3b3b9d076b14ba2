"""Choose the Euler step for a plant in continuous time.

A long step loses states. A short one makes a slow plant, which needs many facets and leaves a proof little margin.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.baselines.centring import centred
from pwse_refine.errors import NoSetError, NumericalError
from pwse_refine.reduction.euler_step import WithEulerStep
from pwse_refine.reduction.reduced import Reduction
from pwse_refine.systems.model import Model
from pwse_refine.systems.pace import relative_step
from pwse_refine.systems.problem import Problem
from pwse_refine.systems.scaling import balanced

_MOST_SHORTENINGS = 4  # each by a factor of four
_LOSS = 0.02  # of the ellipsoid's width, which a step's length or its contraction may cost


def reduction_for(problem: Problem) -> Reduction:
    return Reduction.of(problem, euler_step_for(problem) if problem.continuous else None)


def euler_step_for(problem: Problem) -> WithEulerStep:
    """The longest of a few steps that costs the ellipsoid little. It contracts if that costs little too."""
    longest = length = _longest_step(problem)
    found = _ellipsoid(problem, WithEulerStep(length))
    for _ in range(_MOST_SHORTENINGS):
        shorter = _ellipsoid(problem, WithEulerStep(length / 4))
        if found and not (shorter and shorter.width > (1 + _LOSS) * found.width):
            break
        length /= 4
        found = shorter
    if found is None:
        return WithEulerStep(longest)
    # While an input is held, the state strays from the Euler step by about half the square of that step.
    margin = found.relative_step**2 / 2
    for share in (1, 1 / 8):
        step = WithEulerStep(length, 1 - _power_of_two(share * margin), found.center)
        if (contracting := _ellipsoid(problem, step)) and contracting.width > (1 - _LOSS) * found.width:
            return step
    return WithEulerStep(length)


def _longest_step(problem: Problem) -> float:
    """A share of the plant's shortest time constant. In more states, each facet or piece must do for more."""
    share = 2.0 ** min(problem.n - 8, -4)
    fastest = max(np.abs(np.linalg.eigvals(A)).max() for A, _ in problem.modes)
    length = _power_of_two(share / (fastest or 1.0))
    for _ in range(2):  # the units depend a little on the step
        speed = relative_step(balanced(Model.of(WithEulerStep(length).forward(problem)), 3.0))
        length = _power_of_two(length * share / (speed or share))
    return length


@dataclass(frozen=True, eq=False)
class _Ellipsoid:
    width: float  # the geometric mean of its half axes
    center: Array
    relative_step: float


def _ellipsoid(problem: Problem, step: WithEulerStep) -> _Ellipsoid | None:
    with suppress(NoSetError, NumericalError):
        reduction = Reduction.of(problem, step)
        if reduction.is_everything:
            return _Ellipsoid(1.0, np.zeros(problem.n), 0.1)
        centre = centred(reduction.problem)
        if centre.ellipsoid is not None:
            model = centre.model
            center = reduction.quotient.embedding @ model.center if problem.center is None else problem.center
            return _Ellipsoid(model.unit_volume ** (1 / model.n), center, np.clip(relative_step(model), 1e-4, 0.1))
    return None


def _power_of_two(number: float) -> float:
    """The nearest one. Multiplying by it rounds nothing."""
    return float(2.0 ** np.round(np.log2(number)))
