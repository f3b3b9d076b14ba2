"""From continuous time to the Euler step `x+ = x + s (Ax + Bu + offset + Ew)`.

A convex set that is invariant for that step, for some s > 0, is invariant in continuous time: the velocity then points
into the set, which is Nagumo's condition. The step is linear in the matrices, so it covers every mixture of the modes.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pwse_refine.systems.modes import Mode
from pwse_refine.systems.problem import Problem


def euler(problem: Problem, step: float) -> Problem:
    """The discrete problem, exactly."""
    assert problem.continuous and step > 0
    stay = np.eye(*problem.system.modes[0].step.mid.shape)
    modes = tuple(Mode(mode.step * step + stay, mode.m) for mode in problem.system.modes)
    found = problem.derived(replace(problem.system, modes=modes), center=problem.center)
    found.continuous = False
    return found
