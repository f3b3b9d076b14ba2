"""A plant that is sampled very fast, seen with longer steps.

If a convex set holds x and `x + k d` with `k >= 1`, it holds `x + d`. So a set that is invariant when every step
is k times as long is invariant for the plant itself, and its margin is k times as easy to see.
"""

from __future__ import annotations

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.problem.model import Model
from pwse_refine.problem.modes import Mode
from pwse_refine.problem.problem import Problem

_STANDSTILL = 1e-60  # a relative step below this counts as none


def relative_step(model: Model) -> float:
    """The longest step of a state of unit size with no input; or, if the state never moves by itself, the input's."""
    unforced = float((np.linalg.norm(model.A - np.eye(model.n), 2, axis=(1, 2)) + model.uncertainty.radii()).max())
    return unforced or float(np.linalg.norm(model.B, axis=1).max(initial=0))


def step_factor_to_reach(speed: float, wanted: float) -> float:
    """The power of two that brings the relative step `speed` up to about `wanted`."""
    return float(2.0 ** np.floor(np.log2(wanted / speed))) if _STANDSTILL < speed < wanted else 1.0


def hastened(problem: Problem, step_factor: float) -> Problem:
    """Exactly `x+ = x + step_factor ((A - I) x + Bu + offset + Ew)`."""
    if step_factor == 1:
        return problem
    if not step_factor > 1:
        raise NumericalError(f"a step factor of {step_factor:g} would make the steps shorter")
    stay = np.eye(*problem.system.modes[0].step.mid.shape)
    modes = tuple(Mode((mode.step - stay) * step_factor + stay, mode.m) for mode in problem.system.modes)
    return problem.with_modes(modes)
