"""First partitions, from the facets of a polytope: the kernel bound, or an invariant one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.check.errors import check_time
from pwse_refine.errors import NumericalError
from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.refinement.edits import EditableFan
from pwse_refine.numerics.arrays import Array, applied, distinct_rows, dots
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.numerics.geometry.fan import hull_fan, upper_half
from pwse_refine.numerics.geometry.sphere import directions
from pwse_refine.sets.fan_set import FanSet

_WIDE = 1e-2  # the length of the first box's facet rows, in the polytope's frame


@dataclass(frozen=True, eq=False)
class NormalFan:
    """The normal fan of the polytope `{z : facets z <= 1}`, with a facet for each ray."""

    partition: EditableFan
    facets: Array

    @property
    def heights(self) -> Array:
        return np.asarray(1 / np.linalg.norm(self.facets, axis=1))

    @property
    def polytope(self) -> FanSet:
        return FanSet.polytope(self.partition, self.heights)

    @property
    def corners(self) -> Array:
        return applied(self.partition.H.transpose(0, 2, 1), self.heights[self.partition.cells])


def seed_fan(fan_problem: FanProblem, facets: Array, pieces: int, by_volume: bool = False) -> NormalFan | None:
    """Start from the limits, and keep adding a facet while the pieces allow.

    The next facet is the one that cuts deepest into a vertex so far, or the one that cuts off most volume.
    """
    tuning = fan_problem.tuning.seeds
    n = fan_problem.model.n
    frame = polytopes.frame_of(facets)
    seed = _coarsest(fan_problem, facets, frame, pieces)
    if seed is None:
        return None
    rays = directions(n, tuning.directions) @ frame.T
    hit = polytopes.facets_hit(facets, rays)
    inner = dots(facets[hit], rays) ** -n
    tried = np.zeros(len(facets), bool)
    misses = 0
    while misses < tuning.patience:
        check_time()
        if by_volume:
            merit = np.bincount(hit, polytopes.gauge(seed.facets, rays) ** -n - inner, len(facets)) / inner.sum()
        else:
            merit = polytopes.gauge(seed.corners, facets) - 1
        merit[tried] = 0
        best = int(merit.argmax())
        if merit[best] < 1e-6:
            break
        tried[best] = True
        finer = normal_fan(np.vstack([seed.facets, facets[best]]), fan_problem, pieces)
        if finer is None:
            misses += 1
        else:
            seed = finer
            misses = 0
    return seed


def _coarsest(fan_problem: FanProblem, facets: Array, frame: Array, pieces: int) -> NormalFan | None:
    """The limits that the polytope reaches, in a wide box; failing that, the box alone, or a simplex."""
    n = fan_problem.model.n
    limits = fan_problem.limit_facets
    reached = limits[[np.abs(facets - row).max(axis=1).min() < 1e-5 * np.abs(row).max() for row in limits]]
    wide = _WIDE * np.linalg.qr(np.random.default_rng(0).standard_normal((n, n)))[0] @ np.linalg.inv(frame)
    box = np.vstack([wide, -wide])
    starts = [np.vstack([reached, box]), box, np.vstack([wide, -wide.sum(axis=0)])]
    return next((seed for points in starts if (seed := normal_fan(points, fan_problem, pieces))), None)


def normal_fan(facets: Array, fan_problem: FanProblem, pieces: int) -> NormalFan | None:
    if fan_problem.symmetric:
        facets = np.where(upper_half(facets)[:, None], facets, -facets)
    facets = facets[np.sort(distinct_rows(facets.round(8))[0])]
    facets = np.vstack([facets, -facets]) if fan_problem.symmetric else facets
    try:
        fan, used = hull_fan(facets)
    except NumericalError:
        return None
    partition = EditableFan.of(fan, fan_problem)
    return NormalFan(partition, facets[used]) if partition and partition.fits(pieces) else None
