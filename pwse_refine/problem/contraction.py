"""The key `contraction`: from every state of the set, some input takes the gauge down by that factor."""

from __future__ import annotations

import numpy as np

from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact.rationals import rational
from pwse_refine.problem.modes import Mode
from pwse_refine.problem.problem import Problem


def contracted(problem: Problem, center: Array) -> Problem:
    """Exactly `x+ = center + (Ax + Bu + offset - center) / contraction`.

    A set that is invariant for this has next states with a gauge about `center` of at most the factor. If the set holds
    `center`, it is then invariant for the plant too. `center` may have a row for each mode.
    """
    assert problem.contraction is not None
    stretch = 1 / rational(problem.contraction)
    shifts = rational(np.zeros((len(problem.modes), *problem.system.modes[0].step.mid.shape)))
    shifts[:, :, problem.n + problem.m] = rational(center) * (1 - stretch)
    modes = tuple(
        Mode(mode.step * stretch + shift, mode.m) for mode, shift in zip(problem.system.modes, shifts, strict=True)
    )
    return problem.with_modes(modes).replaced(contraction=None)
