"""The disturbances that sampling adds to the user's."""

from __future__ import annotations

import numpy as np

from pwse_refine.check.problem.limits import Limits
from pwse_refine.check.sampling.gusts import WITHIN_SAMPLE
from pwse_refine.check.sampling.hold import GAP
from pwse_refine.numerics.arrays import Array


def gap_columns(disturbance: Limits) -> Array:
    """Which disturbances stand for the plants between the modes, and are none of the user's."""
    return np.array([name.startswith(GAP) for name in disturbance.names], bool)


def added_columns(disturbance: Limits) -> Array:
    """Those, and the ones that stand for the changes of the user's disturbance within a sample."""
    return np.array([name.startswith((GAP, WITHIN_SAMPLE)) for name in disturbance.names], bool)
