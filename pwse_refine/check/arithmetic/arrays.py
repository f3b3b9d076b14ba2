"""The array type, and plain row-wise operations in floating point."""

from collections.abc import Iterator
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def unit(rows: Array) -> Array:
    """Each row at length one. A zero row stays zero."""
    scaled: Array = rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-300)
    return scaled


def dots(left: Array, right: Array) -> Array:
    """Row-by-row inner products."""
    return np.asarray(np.einsum("...i,...i->...", left, right))


def applied(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its own vector."""
    return np.asarray(np.einsum("...ij,...j->...i", matrices, vectors))


def forms(matrices: Array, vectors: Array) -> Array:
    """Each quadratic form at its own vector."""
    return dots(vectors, applied(matrices, vectors))


def chunks(count: int, cost: int, budget: int = 1_000_000) -> Iterator[slice]:
    """Slices of `range(count)` whose temporaries, at `cost` numbers a row, stay within the budget."""
    step = max(1, budget // max(1, cost))
    return (slice(start, start + step) for start in range(0, max(count, 1), step))


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """The first index of each distinct row, in sorted order, and each row's place in that list."""
    order = np.lexsort(rows.T[::-1]) if rows.shape[1] else np.arange(len(rows))
    fresh = np.ones(len(rows), bool)
    fresh[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    place = np.empty(len(rows), np.intp)
    place[order] = np.cumsum(fresh) - 1
    return order[fresh], place


def across_rows(operation: np.ufunc, entries: Array) -> Array:
    """A reduction along a short last axis. NumPy's own is several times slower there."""
    return np.asarray(reduce(operation, (entries[..., k] for k in range(entries.shape[-1]))))


def reachable(pattern: Array) -> Array:
    """For a square matrix of booleans: whether a walk of any length, zero included, leads from i to j."""
    return np.asarray(np.linalg.matrix_power(pattern | np.eye(len(pattern), dtype=bool), len(pattern)))
