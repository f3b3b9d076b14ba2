"""The vertices, rays and lines of `{Hx <= h}`, exactly, by the double description method."""

from dataclasses import dataclass

import numpy as np
from gmpy2 import gcd, lcm, mpq, mpz

from ..errors import NumericalError, check_time
from .arrays import Array, reachable
from .rationals import rational

_PAIRS_AT_ONCE = 1000


@dataclass(frozen=True, eq=False)
class Generators:
    """The polyhedron is `conv(points) + cone(rays) + span(lines)`. It is empty if there is no point."""

    points: Array
    rays: Array
    lines: Array
    tight: Array  # for each point, and then each ray, the rows that it lies on
    rank: int  # of all the rows, as those of a cone


def generators(H: Array, h: Array, most: int = 20_000) -> Generators:
    """For floats. The cone `{(x, t) : Hx <= t h, t >= 0}` starts as the whole space, and is cut row by row."""
    n = H.shape[1]
    rows = _whole(np.vstack([rational(np.eye(n + 1)[n]), np.c_[-rational(H), rational(h)]]))
    lines = _whole(rational(np.eye(n + 1)))
    rays = lines[:0]
    tight = np.zeros((0, len(rows)), bool)
    for k, row in enumerate(rows):
        check_time()
        along = lines @ row
        side = rays @ row
        if along.any():  # one line becomes a ray, and the rest slide along it onto the plane
            pivot = int(np.flatnonzero(along)[0])
            ray = lines[pivot] * (1 if along[pivot] > 0 else -1)
            height = abs(along[pivot])
            lines = _whole(np.delete(lines * height - np.outer(along, ray), pivot, axis=0))
            rays = _whole(np.vstack([rays * height - np.outer(side, ray), ray]))
            tight[:, k] = True
            tight = np.vstack([tight, np.arange(len(rows)) < k])
            continue
        inside, outside = adjacent(tight, np.flatnonzero(side > 0), np.flatnonzero(side < 0), n + 1 - len(lines))
        crossings = _whole(rays[outside] * side[inside, None] - rays[inside] * side[outside, None])
        rays = np.vstack([rays[side >= 0], crossings])
        tight = np.vstack([tight[side >= 0], tight[inside] & tight[outside]])
        tight[:, k] = np.r_[side[side >= 0] == 0, np.ones(len(inside), bool)]
        if len(rays) > most:
            raise NumericalError(f"the polyhedron has more than {most} vertices")
    finite = rays[:, n] > 0
    rays = rays * mpq(1)
    lines = lines[:, :n] * mpq(1)
    points = rays[finite, :n] / rays[finite, n:]
    tight = np.vstack([tight[finite], tight[~finite]])
    return Generators(points, _short(rays[~finite, :n]), _short(lines), tight, n + 1 - len(lines))


def independent_blocks(H: Array) -> list[Array]:
    """The groups of coordinates that rows tie together. The polyhedron is the product of its parts in them."""
    used = (H != 0).astype(float)
    tied = reachable(used.T @ used > 0)
    return [np.flatnonzero(row) for k, row in enumerate(tied) if not row[:k].any()]


def adjacent(tight: Array, some: Array, others: Array, rank: int) -> tuple[Array, Array]:
    """The pairs that span an edge: no third generator lies on all the rows that they share."""
    used = np.flatnonzero(tight[others].any(axis=0))
    on = tight[:, used].astype(np.float32)
    first, second = np.nonzero(on[some] @ on[others].T >= rank - 2)
    first = some[first]
    second = others[second]
    near = on[(on @ on[others].T).max(axis=1, initial=0) >= rank - 2]
    alone = np.zeros(len(first), bool)
    for start in range(0, len(first), _PAIRS_AT_ONCE):
        part = slice(start, start + _PAIRS_AT_ONCE)
        shared = on[first[part]] * on[second[part]]
        alone[part] = (shared @ near.T == shared.sum(axis=1, keepdims=True)).sum(axis=1) == 2
    return first[alone], second[alone]


def _whole(rows: Array) -> Array:
    """Each row times a positive number, as coprime integers."""
    scaled = np.empty(rows.shape, object)
    for k, row in enumerate(rows):
        row = [mpz(entry) for entry in row * lcm(*(entry.denominator for entry in row))]
        divisor = gcd(*row) or 1
        scaled[k] = [entry // divisor for entry in row]
    return scaled


def _short(rows: Array) -> Array:
    return rows / np.abs(rows).max(axis=1, keepdims=True) if rows.size else rows
