"""How far some rows can reach, within the limits on single variables."""

import numpy as np

from ..arithmetic import Array, rational, rounded, rounded_up
from .limits import Limits


def stated_ends(limits: Limits, rows: Array) -> Array:
    """The lower and upper ends of some rows, as far as the limits on single variables give them. They round outward."""
    lower = np.full(len(limits.names), -np.inf)
    upper = np.full(len(limits.names), np.inf)
    for k in np.flatnonzero(np.count_nonzero(limits.H, axis=1) == 1):
        column = int(np.flatnonzero(limits.H[k])[0])
        factor = limits.exact_H[k, column]
        end = float(rounded_up(rational([limits.h[k]]) / abs(factor))[0])
        if factor > 0:
            upper[column] = min(upper[column], end)
        else:
            lower[column] = max(lower[column], -end)
    return np.array([-highest_in_box(-rows, lower, upper), highest_in_box(rows, lower, upper)])


def variable_ends(limits: Limits) -> Array:
    """The same for each variable alone."""
    return stated_ends(limits, rational(np.eye(len(limits.names))))


def highest_in_box(rows: Array, lower: Array, upper: Array) -> Array:
    """The most that each row reaches, rounded up. An open side makes it infinite."""
    corners = np.where(rows > 0, upper, np.where(rows < 0, lower, 0.0))
    heights = rational((rows * rational(np.where(np.isinf(corners), 0, corners))).sum(axis=1))
    return np.where(np.isinf(corners).any(axis=1), np.inf, rounded(rounded_up(heights)))
