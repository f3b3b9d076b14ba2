"""From the shape of an ellipsoid, which may be flat, to a map of the unit ball onto it."""

from __future__ import annotations

import numpy as np

from pwse_refine.numerics.arrays import Array


def square_roots(Q: Array) -> Array:
    """L with `L L' = Q`, for one semidefinite matrix or a stack. Negative eigenvalues count as rounding."""
    squares, axes = np.linalg.eigh(Q)
    return np.asarray(axes * np.sqrt(squares.clip(0))[..., None, :])
