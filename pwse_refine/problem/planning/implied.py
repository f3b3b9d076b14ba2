"""Bounds on variables that have no close limits of their own, such as the speed of a mass whose position is limited.

They are added to the problem as limits, so nothing rests on their being right. They are meant to cut off no safe state.
"""

from __future__ import annotations

import numpy as np

from pwse_refine.numerics.arrays import Array

_SPARE = 1.25  # on each half-width
# These odd values keep the usual round numbers away from the points where the rounding jumps.
_GRID = 0.237  # of the half-width
_SHIFT = 0.0137  # of the grid


def implied_ends(steps: Array, H: Array, h: Array, wanted: Array) -> Array:
    """The lower and upper ends of the `wanted` entries of (y, u), if `H (y, u) <= h` is to hold along some steps.

    Each step takes `(y, u, 1)` to the next y. The ends are short binary numbers, so that all processors find the same.
    """
    import scipy.sparse as sp
    from scipy.optimize import linprog

    depth, k, _ = steps.shape
    pairs = H.shape[1]
    moves = sp.block_diag([sp.csr_array(step[:, :pairs]) for step in steps]) @ sp.eye(
        depth * pairs, (depth + 1) * pairs
    )
    moves = moves - sp.kron(sp.eye(depth, depth + 1, 1), np.eye(k, pairs))
    program = {"A_ub": sp.kron(sp.eye(depth + 1), H), "b_ub": np.tile(h, depth + 1), "bounds": (None, None)}
    program |= {"A_eq": moves, "b_eq": -steps[:, :, pairs].ravel()}
    ends = np.outer([-1, 1], np.full(pairs, np.inf))
    for column in np.flatnonzero(wanted).tolist():
        aim = np.eye(1, pairs * (depth + 1), column)[0]
        lowest = linprog(aim, **program)
        highest = linprog(-aim, **program)
        if lowest.success and highest.success and lowest.fun < -highest.fun:
            ends[:, column] = _widened(lowest.fun, -highest.fun)
    return ends


def _widened(low: float, high: float) -> tuple[float, float]:
    half = _SPARE * (high - low) / 2
    grid = 2.0 ** np.floor(np.log2(_GRID * half))
    middle = (low + high) / 2
    return grid * np.floor((middle - half) / grid - _SHIFT), grid * np.ceil((middle + half) / grid + _SHIFT)
