"""Arrays of exact rationals. Every float is one, so nothing is lost on the way in."""

from collections.abc import Iterator
from contextlib import contextmanager

import gmpy2
import numpy as np
from gmpy2 import mpq
from numpy.typing import ArrayLike

from ..errors import InexactError, check_time
from .arrays import Array

_FEW_ENTRIES = 64
_EXACT_TYPES = {type(mpq()), type(gmpy2.mpz()), int}


def rational(numbers: ArrayLike) -> Array:
    """Floats as rationals. An array that already holds rationals is checked, and keeps its values."""
    entries = np.asarray(numbers)
    if entries.dtype == object:
        types = set(map(type, entries.flat))
        if not types <= _EXACT_TYPES:  # a float among them has been rounded somewhere
            raise InexactError
        if types == {type(mpq())}:
            return entries.copy()
    elif entries.dtype.kind not in "iu":  # a whole number above 2^53 may be no float
        entries = entries.astype(float)
    return np.asarray(np.frompyfunc(mpq, 1, 1)(entries), object)


def rounded(rationals: Array) -> Array:
    return np.asarray(rationals, object).astype(float)


def rounded_up(sizes: Array) -> Array:
    """Rationals that are doubles, and no smaller. Zeros stay."""
    floats = rounded(sizes)
    return rational(np.where(rational(floats) < sizes, np.nextafter(floats, np.inf), floats))


@contextmanager
def rigorously() -> Iterator[None]:
    """Every proof runs in this block. Overflow and NaN are errors here, and so is a float among rationals.

    gmpy2 would round their sum without a word. The precision is so low that one which fits in a double is caught too.
    """
    try:
        with gmpy2.context(precision=2, trap_inexact=True), np.errstate(all="raise", under="ignore"):
            yield
    except gmpy2.InexactResultError as error:
        raise InexactError from error


def product(left: Array, right: Array) -> Array:
    """`left @ right` for a matrix and a matrix or vector. It skips zeros, which most of our factors are full of."""
    columns = right[:, None] if right.ndim == 1 else right
    if columns.size and len(left) * columns.shape[1] <= _FEW_ENTRIES:  # looking for zeros would take longer
        return np.asarray(rational(left) @ rational(right))
    result = np.full((len(left), columns.shape[1]), mpq(0), object)
    used_left = left != 0
    used_right = columns != 0
    for k in np.flatnonzero(used_left.any(axis=0) & used_right.any(axis=1)):
        terms = np.outer(rational(left[used_left[:, k], k]), rational(columns[k, used_right[k]]))
        result[np.ix_(used_left[:, k], used_right[k])] += terms
    return result[:, 0] if right.ndim == 1 else result


def row_reduced(M: Array) -> tuple[Array, list[int]]:
    """The nonzero rows of the reduced row echelon form, and the column of each one's leading 1."""
    rows = rational(M)
    pivots: list[int] = []
    for column in range(rows.shape[1]):
        check_time()
        place = len(pivots)
        candidates = place + np.flatnonzero(rows[place:, column] != 0)
        if not len(candidates):
            continue
        rows[[place, candidates[0]]] = rows[[candidates[0], place]]
        rows[place] = rows[place] / rows[place, column]
        others = np.setdiff1d(np.flatnonzero(rows[:, column] != 0), place)
        rows[others] -= np.outer(rows[others, column], rows[place])
        pivots.append(column)
    return rows[: len(pivots)], pivots


def solution(M: Array, right: Array) -> Array | None:
    """A matrix X with `MX = right`, or None if there is none."""
    unknowns = M.shape[1]
    reduced, pivots = row_reduced(np.hstack([rational(M), rational(right)]))
    if pivots and pivots[-1] >= unknowns:
        return None
    X = rational(np.zeros((unknowns, right.shape[1])))
    X[pivots] = reduced[:, unknowns:]
    return X


def eliminated(M: Array, right: Array) -> tuple[Array, Array] | None:
    """With `M = L D L'`: the diagonal of D, and `inv(L) right`. None unless M is positive semidefinite."""
    n = len(M)
    rows = rational(np.hstack([M, right]))
    for k in range(n):
        pivot = rows[k, k]
        column = rows[k + 1 :, k]
        if pivot < 0 or (pivot == 0 and column.any()):
            return None
        if pivot:
            rows[k + 1 :, k:] -= np.outer(column / pivot, rows[k, k:])
    return rows.diagonal(), rows[:, n:]
