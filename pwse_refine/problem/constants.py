"""States that never change, such as a setpoint, or the speed of the car ahead."""

from __future__ import annotations

import numpy as np

from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.problem import Problem


def constant_states(problem: Problem) -> Array:
    """For each state, whether every mode gives exactly `x+ = x`, whatever the input and the disturbance."""
    is_constant = np.ones(problem.n, bool)
    for mode in problem.system.modes:
        identity = np.eye(*mode.step.mid.shape).astype(int)
        is_constant &= ((mode.step.mid == identity) & (mode.step.rad == 0)).all(axis=1)
    return is_constant
