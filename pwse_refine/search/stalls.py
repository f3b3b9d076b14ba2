"""Whether a search has stalled, for the advice at the end of a run."""

from __future__ import annotations

import numpy as np

from pwse_refine.numerics.arrays import Array


def has_stalled(volumes: Array, rounds: int = 8, least_gain: float = 0.002) -> bool:
    """Means over the two halves of the last rounds are compared, since a round's volume may be rough."""
    if len(volumes) <= rounds:
        return False
    earlier, later = np.split(volumes[-rounds:], 2)
    return bool(later.mean() < (1 + least_gain) * earlier.mean())
