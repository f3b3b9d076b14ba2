"""The backward Euler step, which bounds the maximal set in continuous time from above."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pwse_refine.numerics.arrays import applied
from pwse_refine.problem.model import Model


def backward_euler(forward: Model) -> Model:
    """From the model of an Euler step, one whose maximal set holds the maximal set in continuous time.

    Average a safe trajectory with the weight `exp(-t / s) / s`. By convexity the mean state y is safe, the mean input
    is admissible, and `y = x + s (Ay + Bu + offset + Ew)`. That input depends on the mode and on w, so both count as
    seen. The joint limits would hold at y, and not at x, so they are left out.
    """
    step = np.linalg.inv(2 * np.eye(forward.n) - forward.A)
    on_input = ~forward.J.any(axis=1)
    return replace(
        forward,
        A=step,
        B=step @ forward.B,
        drift=applied(step, forward.drift),
        generators=forward.generators @ step.mT[:, None],
        J=forward.J[on_input],
        G=forward.G[on_input],
        g=forward.g[:, on_input],
        mode_known=True,
        measured=True,
    )
