"""Arrays and rationals as the JSON that the checker reads."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pwse_refine.check.arithmetic.rationals import rational, rounded


def plain(entry: Any) -> Any:
    """An array of rationals becomes text such as "1/3", unless every entry is a double."""
    if isinstance(entry, Mapping):
        return {key: plain(inner) for key, inner in entry.items() if inner is not None}
    if isinstance(entry, list | tuple):
        return [plain(inner) for inner in entry]
    if not isinstance(entry, np.ndarray | np.generic):
        return entry
    if entry.dtype == object:
        exact = rational(entry)
        return (rounded(exact) if (rational(rounded(exact)) == exact).all() else exact.astype(str)).tolist()
    return (entry.astype(int) if entry.dtype == bool and entry.ndim else entry).tolist()
