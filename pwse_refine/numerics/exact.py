"""Exact linear algebra that only searches need. The checker has the rest."""

from __future__ import annotations

import numpy as np

from pwse_refine.check.arithmetic.polyhedra import Generators, adjacent
from pwse_refine.check.arithmetic.rationals import rational, rounded, row_reduced
from pwse_refine.check.errors import check_time
from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array

_MOST_PROJECTIONS = 20_000


def null_space(M: Array) -> Array:
    """A basis of the x with `Mx = 0`, one in each row."""
    reduced, pivots = row_reduced(M)
    free = np.setdiff1d(np.arange(M.shape[1]), pivots)
    basis = rational(np.eye(M.shape[1])[free])
    basis[:, pivots] = -reduced[:, free].T
    return basis


def nearest_point(start: Array, H: Array, h: Array) -> Array | None:
    """The point of `{Hx <= h}` that is nearest to `start`, or None if there is none.

    Seidel's method: if the optimum of some rows breaks one more row, the new optimum lies on that row's plane.
    """
    start = rational(start)
    H = rational(H)
    h = rational(h)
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
            if (on_plane := on_planes(moved, [*normals, normal], rows[:place])) is None:
                return None
            best = on_plane
        return best

    working: list[int] = []
    point: Array | None = start
    while point is not None and len(h) and (excess := H @ point - h).max() > 0:
        check_time()
        working.insert(0, int(excess.argmax()))
        point = on_planes(start, [], working)
    return point


def edge_directions(polyhedron: Generators) -> Array:
    """Of the bounded edges, in floating point."""
    points = np.arange(len(polyhedron.points))
    first, second = adjacent(polyhedron.tight, points, points, polyhedron.rank)
    return rounded(polyhedron.points[first[first < second]] - polyhedron.points[second[first < second]])
