"""Arrays from a user's file or call, checked."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array

_LARGEST = 1e150  # its square is still finite


def real_array(given: ArrayLike, field: str, shape: tuple[int | None, ...] | None = None) -> Array:
    """A finite array of floats. None in `shape` allows any length."""
    try:
        entries = np.asarray(given)
        if entries.dtype.kind not in "fiu":
            raise TypeError
        entries = entries.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{field}: expected an array of real numbers") from None
    if shape is not None:
        if entries.size == 0 and shape[:1] == (None,) and not (entries.ndim == len(shape) and entries.shape[-1]):
            entries = entries.reshape([size or 0 for size in shape])
        if entries.ndim != len(shape) or any(a not in (None, b) for a, b in zip(shape, entries.shape, strict=True)):
            wanted = " by ".join("any number" if size is None else str(size) for size in shape)
            raise InputError(
                f"{field}: expected {f'{wanted} entries' if shape else 'one number'}, got shape {entries.shape}"
            )
    if not (np.abs(entries) < _LARGEST).all():
        raise InputError(f"{field}: every entry must be finite, and below {_LARGEST:g} in size")
    return entries


def pointwise(function: Callable[[Array], Array], given: ArrayLike, n: int, field: str) -> Any:
    """Apply a function of rows to one point, or to any array of points along its last axis."""
    points = np.atleast_1d(real_array(given, field))
    if points.shape[-1] != n:
        raise InputError(f"{field}: expected points with {n} coordinates along the last axis, got shape {points.shape}")
    results = function(points.reshape(-1, n)) if points.size else np.zeros(0)
    return results.reshape(points.shape[:-1])[()]
