"""How much longer to make the steps of a plant that is sampled very fast, so that its margin shows."""

from __future__ import annotations

import numpy as np

from pwse_refine.problem.model import Model

_STANDSTILL = 1e-60  # a relative step below this counts as none


def relative_step(model: Model) -> float:
    """The longest step of a state of unit size with no input; or, if the state never moves by itself, the input's."""
    unforced = float((np.linalg.norm(model.A - np.eye(model.n), 2, axis=(1, 2)) + model.uncertainty.radii()).max())
    return unforced or float(np.linalg.norm(model.B, axis=1).max(initial=0))


def step_factor_to_reach(speed: float, wanted: float) -> float:
    """The power of two that brings the relative step `speed` up to about `wanted`."""
    return float(2.0 ** np.floor(np.log2(wanted / speed))) if _STANDSTILL < speed < wanted else 1.0
