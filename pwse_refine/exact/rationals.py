"""Arrays of exact rationals. Every float is one, so nothing is lost on the way in."""

from __future__ import annotations

import numpy as np
from gmpy2 import mpq
from numpy.typing import ArrayLike

from pwse_refine.arrays import Array
from pwse_refine.deadline import check_time
from pwse_refine.errors import NumericalError

_MOST_PROJECTIONS = 20_000


def rational(floats: ArrayLike) -> Array:
    return np.asarray(np.frompyfunc(mpq, 1, 1)(np.asarray(floats, float)), object)


def rounded(rationals: Array) -> Array:
    return np.asarray(rationals, object).astype(float)


def eliminated(M: Array, right: Array) -> tuple[Array, Array] | None:
    """With `M = L D L'`: the diagonal of D, and `inv(L) right`. None unless M is positive semidefinite."""
    n, rows = len(M), np.hstack([M, right])
    for k in range(n):
        pivot, column = rows[k, k], rows[k + 1 :, k]
        if pivot < 0 or (pivot == 0 and column.any()):
            return None
        if pivot:
            rows[k + 1 :, k:] -= np.outer(column / pivot, rows[k, k:])
    return rows.diagonal(), rows[:, n:]


def nearest_point(start: Array, H: Array, h: Array) -> Array | None:
    """The point of `{Hx <= h}` that is nearest to `start`, or None if there is none.

    Seidel's method: if the optimum of some rows breaks one more row, the new optimum lies on that row's plane.
    """
    budget = iter(range(_MOST_PROJECTIONS))

    def on_planes(point: Array, normals: list[Array], rows: list[int]) -> Array | None:
        """`point` is nearest among the planes so far, whose normals have been made orthogonal."""
        best = point
        for place, row in enumerate(rows):
            if H[row] @ best <= h[row]:
                continue
            if next(budget, None) is None:
                raise NumericalError("an exact projection took too many steps")
            normal = H[row]
            for other in normals:
                normal = normal - other * (normal @ other / (other @ other))
            if not normal.any():
                return None
            moved = point - normal * ((H[row] @ point - h[row]) / (normal @ normal))
            if (found := on_planes(moved, [*normals, normal], rows[:place])) is None:
                return None
            best = found
        return best

    working: list[int] = []
    point: Array | None = start
    while point is not None and len(h) and (excess := H @ point - h).max() > 0:
        check_time()
        working.insert(0, int(excess.argmax()))
        point = on_planes(start, [], working)
    return point
