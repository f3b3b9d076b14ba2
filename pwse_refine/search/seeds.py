"""First partitions, from the facets of a polytope: the kernel bound, or an invariant one."""

from __future__ import annotations

import numpy as np

from pwse_refine.arrays import Array, distinct_rows
from pwse_refine.deadline import check_time
from pwse_refine.errors import NumericalError
from pwse_refine.geometry import polytopes
from pwse_refine.geometry.fan import upper_half
from pwse_refine.geometry.sphere import directions
from pwse_refine.sdp.plant import Plant
from pwse_refine.search.candidate import Partition

_PATIENCE = 12  # facets in a row that may fail to fit before the fan counts as full


def seed_partition(plant: Plant, facets: Array, pieces: int, by_volume: bool = False) -> Partition | None:
    """Start from the limits, and keep adding a facet while the pieces allow.

    The next facet is the one that cuts deepest into a vertex so far, or the one that cuts off most volume.
    """
    partition = _coarsest(plant, facets, pieces)
    if partition is None:
        return None
    rays = directions(plant.model.n, 4096) @ polytopes.frame_of(facets).T
    hit = polytopes.facets_hit(facets, rays)
    inner = np.einsum("si,si->s", facets[hit], rays) ** -plant.model.n
    tried, misses = np.zeros(len(facets), bool), 0
    while misses < _PATIENCE:
        check_time()
        if by_volume:
            outer = polytopes.gauge(partition.all_points, rays) ** -plant.model.n
            merit = np.bincount(hit, outer - inner, len(facets)) / inner.sum()
        else:
            merit = polytopes.gauge(partition.corners, facets) - 1
        merit[tried] = 0
        best = int(merit.argmax())
        if merit[best] < 1e-6:
            break
        tried[best] = True
        finer = _fitting(np.vstack([partition.points, facets[best]]), plant, pieces)
        partition, misses = (partition, misses + 1) if finer is None else (finer, 0)
    return partition


def _coarsest(plant: Plant, facets: Array, pieces: int) -> Partition | None:
    """The limits that the polytope reaches, in a wide box; failing that, the box alone, or a simplex."""
    n, limits = plant.model.n, plant.model.F / plant.model.f[:, None]
    reached = limits[np.abs(limits[:, None] - facets).max(axis=2).min(axis=1) < 1e-5 * np.abs(limits).max(axis=1)]
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((n, n)))[0]
    wide = 1e-2 * turn @ np.linalg.inv(polytopes.frame_of(facets))
    if plant.symmetric:
        reached = np.where(upper_half(reached)[:, None], reached, -reached)
    reached = reached[np.sort(distinct_rows(reached.round(8))[0])]
    box = wide if plant.symmetric else np.vstack([wide, -wide])
    starts = [np.vstack([reached, box]), box] + [np.vstack([wide, -wide.sum(axis=0)])] * (not plant.symmetric)
    return next((found for points in starts if (found := _fitting(points, plant, pieces))), None)


def _fitting(points: Array, plant: Plant, pieces: int) -> Partition | None:
    try:
        partition = Partition.over(points, plant)[0]
    except NumericalError:
        return None
    return partition if partition.fits(pieces) else None
