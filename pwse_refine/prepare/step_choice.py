"""Choose the Euler step for a plant in continuous time.

A long step loses states. A short one makes a slow plant, which needs many facets and leaves a proof little margin.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pwse_refine.errors import NoSetError, NumericalError
from pwse_refine.prepare.centring import centred
from pwse_refine.prepare.ellipsoid_program import largest_width
from pwse_refine.prepare.equilibria import LIMIT_WEIGHT
from pwse_refine.prepare.reduction.euler_step import WithEulerStep
from pwse_refine.prepare.reduction.reduced import Reduction
from pwse_refine.problem.model import Model
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.scaling import balanced
from pwse_refine.problem.step_factor import relative_step

_MOST_SHORTENINGS = 4
_SHORTENING = 4  # the factor of each
_STRAYING_STEPS = 1e-4, 0.1  # the least and the most relative step that the contraction allows for
_SMALLER_MARGIN = 8  # the divisor of the margin, at the second try
_LOSS = 0.02  # of the ellipsoid's width, which a step's length or its contraction may cost


def reduction_for(problem: Problem) -> Reduction:
    return Reduction.of(problem, euler_step_for(problem) if problem.continuous else None)


def euler_step_for(problem: Problem) -> WithEulerStep:
    """The longest of a few steps that costs the ellipsoid little. It contracts if that costs little too."""
    longest = _longest_step(problem)
    best = WithEulerStep(longest)
    for shortenings in range(_MOST_SHORTENINGS + 1):
        step = WithEulerStep(longest / _SHORTENING**shortenings)
        with suppress(NoSetError, NumericalError):
            reduction = Reduction.of(problem, step)
            if reduction.is_everything:
                return step
            centre = centred(reduction.problem)
            if centre.ellipsoid is None:
                continue
            best = _contracting(step, reduction, centre.model)
            if _width(centre.model.hastened(1 / _SHORTENING)) < 1 + _LOSS:
                break
    return best


def _contracting(step: WithEulerStep, reduction: Reduction, model: Model) -> WithEulerStep:
    """While an input is held, the state strays from the Euler step by about half the square of that step."""
    wanted = np.clip(relative_step(model), *_STRAYING_STEPS) ** 2 / 2
    center = reduction.original.center
    center = reduction.quotient.embedding @ model.center if center is None else center
    for margin in (_power_of_two(wanted), _power_of_two(wanted / _SMALLER_MARGIN)):
        if _width(model.tightened(margin)) > 1 - _LOSS:
            return WithEulerStep(step.length, 1 - margin, center)
    return step


def _width(model: Model) -> float:
    """That of its largest ellipsoid, or zero if it has none. In the centred model it is 1."""
    with suppress(NumericalError):
        return largest_width(model)
    return 0.0


def _longest_step(problem: Problem) -> float:
    """A share of the plant's shortest time constant. In more states, each facet or piece must do for more."""
    share = 2.0 ** min(problem.n - 8, -4)
    fastest = max(np.abs(np.linalg.eigvals(A)).max() for A, _ in problem.modes)
    length = _power_of_two(share / (fastest or 1.0))
    for _ in range(2):  # the units depend a little on the step
        speed = relative_step(balanced(Model.of(WithEulerStep(length).forward(problem)), LIMIT_WEIGHT))
        length = _power_of_two(length * share / (speed or share))
    return length


def _power_of_two(number: float) -> float:
    """The nearest one. Multiplying by it rounds nothing."""
    return float(2.0 ** np.round(np.log2(number)))
