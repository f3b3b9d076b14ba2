"""Polytopes `{z : Fz <= 1}`, which hold the origin strictly: gauge, vertices and volume."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from pwse_refine.check.errors import check_time
from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array, chunks, distinct_rows
from pwse_refine.numerics.geometry.cones import cdd_rays
from pwse_refine.numerics.geometry.sphere import radial_volume, round_frame

MOST_HULL_STATES = 5  # above this, vertices are too many to list
_ENTRIES_AT_ONCE = 250_000
_ON_FACET = 1e-9
_JOGGLING = 1e-9  # a plane of the joggled hull that is this near the origin may pass through it
_ROUNDING = 1e-12
_MOST_NEWTON_STEPS = 300
_MOST_FOR_LSTSQ = 24  # states


def gauge(F: Array, Z: Array) -> Array:
    check_time()
    parts = chunks(len(Z), len(F), _ENTRIES_AT_ONCE)
    return np.concatenate([(Z[part] @ F.T).max(axis=1, initial=-np.inf) for part in parts])


def facets_hit(F: Array, Z: Array) -> Array:
    """The row through which the ray to each point leaves."""
    check_time()
    return np.concatenate([(Z[part] @ F.T).argmax(axis=1) for part in chunks(len(Z), len(F), _ENTRIES_AT_ONCE)])


def joggled_hull(F: Array) -> tuple[Array, Array]:
    """The vertices, with the n rows that meet at each. Joggling splits a degenerate vertex, but never fails on it."""
    check_time()
    if F.shape[1] == 1:
        ends = np.array([[F.argmin()], [F.argmax()]])
        return 1 / F[ends[:, 0]], ends
    try:
        hull = ConvexHull(F, qhull_options="QJ")
    except QhullError:
        raise NumericalError("Qhull could not list the vertices") from None
    if hull.equations[:, -1].max() > -_JOGGLING * np.abs(F).max():
        raise NumericalError("the polytope is unbounded")
    return hull.equations[:, :-1] / -hull.equations[:, -1:], hull.simplices


def vertices(F: Array) -> Array:
    """Each vertex once, to full precision: by Qhull, or by pycddlib where Qhull fails."""
    if F.shape[1] == 1:
        return joggled_hull(F)[0]
    try:
        planes = ConvexHull(F).equations
        rays = np.c_[planes[:, :-1], -planes[:, -1]]
    except QhullError:
        rays = cdd_rays(np.c_[-F, np.ones(len(F))])
    if len(rays) == 0 or rays[:, -1].min() <= _ROUNDING * np.abs(F).max():
        raise NumericalError("the polytope is unbounded")
    points = rays[:, :-1] / rays[:, -1:]
    return np.asarray(points[distinct_rows(points @ F.T > 1 - _ON_FACET)[0]])


def extreme_points(points: Array) -> Array:
    """The vertices of the hull of points around the origin, which may be flat. All of them, if Qhull fails."""
    points = points[np.sort(distinct_rows(points)[0])]
    left, sizes, _ = np.linalg.svd(points, full_matrices=False)
    spread = left[:, sizes > _ROUNDING * sizes[0]]
    if spread.shape[1] == 1:
        return np.asarray(points[[spread.argmin(), spread.argmax()]])
    try:
        return np.asarray(points[np.sort(ConvexHull(spread).vertices)])
    except QhullError:
        return np.asarray(points)


def frame_of(F: Array) -> Array:
    """W such that the polytope is roughly W times the unit ball."""
    return round_frame(partial(gauge, F), np.linalg.inv(np.linalg.qr(F, mode="r")), passes=5)


def analytic_centre(F: Array, tolerance: float = 1e-3) -> Array:
    """By damped Newton steps on the logarithmic barrier."""
    z = np.zeros(F.shape[1])
    for _ in range(_MOST_NEWTON_STEPS):
        rows = F / (1 - F @ z)[:, None]
        sizes = np.abs(rows).max(axis=0)
        scaled = rows / sizes
        if F.shape[1] > _MOST_FOR_LSTSQ:  # the normal equations are much quicker there
            step = -np.linalg.solve(scaled.T @ scaled, scaled.sum(axis=0)) / sizes
        else:
            step = -np.linalg.lstsq(scaled, np.ones(len(F)))[0] / sizes
        decrement = np.linalg.norm(rows @ step)
        z = z + step / (1 + decrement)
        if decrement < tolerance:
            break
    return z


def volume(F: Array, count: int | None = None) -> float:
    """By radial integration around the analytic centre, where the radii vary least."""
    F = F / (1 - F @ analytic_centre(F))[:, None]
    return radial_volume(partial(gauge, F), frame_of(F), count or 2 ** (16 if F.shape[1] <= 5 else 18))
