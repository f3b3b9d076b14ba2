"""A polytope that holds the maximal set: the upper bound on its volume, and the source of seeds."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.errors import NumericalError
from pwse_refine.geometry import polytopes
from pwse_refine.geometry.halfspaces import Halfspaces, NoInterior
from pwse_refine.geometry.sphere import directions
from pwse_refine.kernel.horizon import Horizon
from pwse_refine.kernel.iterates import predecessor
from pwse_refine.solvers.lp import LinearProgram
from pwse_refine.systems.model import Model

_LP_WORK = 8e7


def outer_polytope(model: Model, limits: Halfspaces, iterate: Halfspaces, symmetric: bool) -> Halfspaces:
    """Tighten an explicit iterate that did not converge. Each step only adds true facets or drops rows."""
    if len(model.A) > 1 and model.n <= 4:
        iterate = _thinned_iterates(model, limits, iterate, symmetric)
        if model.n <= 3:
            return iterate
    inside = iterate.inner_point()
    F = _cut_down(model.moved(inside, np.zeros_like(model.trim)), iterate.around(inside), symmetric)
    return Halfspaces(F, 1 + F @ inside).normalised()


def _thinned(F: Array, frame: Array, count: int, symmetric: bool) -> Array:
    """The facets that fixed directions meet."""
    rays = directions(F.shape[1], count) @ frame.T
    return np.unique(polytopes.facets_hit(F, np.vstack([rays, -rays]) if symmetric else rays))


def _thinned_iterates(model: Model, limits: Halfspaces, iterate: Halfspaces, symmetric: bool) -> Halfspaces:
    """For several modes, where one LP would need every mode sequence."""
    rays, volumes, work = directions(model.n, 1024), [np.inf] * 8, 0
    frame = polytopes.frame_of(iterate.around(iterate.inner_point()))
    while len(volumes) < 400 and work < 8_000_000 // 4 ** (model.n - 3 + model.m - 1):
        F = iterate.around(iterate.inner_point())
        volumes.append(float(np.mean(polytopes.gauge(F, rays @ frame.T) ** -model.n)))
        if volumes[-1] > volumes[-8] * (1 - 2e-4):
            break
        target = iterate[_thinned(F, frame, 1024 // (1 + symmetric) // max(1, len(model.groups[0]) // 2), symmetric)]
        work += len(model.A) * len(model.groups[0]) * len(target) ** 2 // 4
        try:
            iterate = predecessor(model, target & limits, target & limits, 10_000)
        except NoInterior:
            raise
        except NumericalError:
            break
    return iterate


def _deep_enough(model: Model, probes: Array) -> tuple[Horizon, int]:
    """Double the depth until the iterate stops shrinking."""
    depth = 16
    horizon = Horizon(model, depth)
    gauges = _gauges(horizon, probes)
    while depth * model.n * len(model.A) < 2000 and horizon.work < _LP_WORK / 4:
        deeper = Horizon(model, 2 * depth)
        further = _gauges(deeper, probes)
        growth = (further / gauges.clip(1e-12))[np.isfinite(further) & np.isfinite(gauges)]
        if len(growth) < 0.7 * len(probes) or growth.mean() < 1 + 5e-5:
            break
        horizon, gauges, depth = deeper, further, 2 * depth
    return horizon, depth


def _gauges(horizon: Horizon, probes: Array) -> Array:
    gauges = np.full(len(probes), np.nan)
    for index, z in enumerate(probes):
        with suppress(NumericalError):
            gauges[index] = horizon.cut(z)[0]
    return gauges


def _cut_down(model: Model, F: Array, symmetric: bool) -> Array:
    n, frame = model.n, polytopes.frame_of(F)
    horizon, depth = _deep_enough(model, _far_points(F, frame, 16, 0))
    each = int(np.clip(60_000 / (depth * n * len(model.A)) / 6, 16, 200))
    for sweep in range(6):
        found, allowance = [F], horizon.work + _LP_WORK / 6
        for z in _far_points(F, frame, each, sweep + 1):
            if horizon.work > allowance:
                break
            try:
                facets = horizon.cut(z)[1]
            except NumericalError:
                continue
            found += [facets, -facets] if symmetric else [facets]
        F = np.vstack(found)
        F = F[np.sort(np.unique(F.round(9), axis=0, return_index=True)[1])]
        kept = F[_thinned(F, frame, 8192, symmetric)]
        F = np.vstack([kept, model.F / model.f[:, None], *([] if _is_bounded(kept) else [found[0]])])
        frame = polytopes.frame_of(F)
    return F


def _is_bounded(F: Array) -> bool:
    return bool(np.isfinite(LinearProgram(F, np.ones(len(F))).extent(F.shape[1])).all())


def _far_points(F: Array, frame: Array, count: int, seed: int) -> Array:
    """Boundary points, drawn in favour of the corners that stick out. Neighbours follow each other, to warm the LP."""
    rays = directions(F.shape[1], 2048, seed + 1)
    radii = 1 / polytopes.gauge(F, rays @ frame.T)
    keys = np.random.default_rng(seed).gumbel(size=len(rays)) + (F.shape[1] + 4) * np.log(radii)
    chosen = np.argsort(-keys)[:count]
    left, tour = list(chosen[1:]), [chosen[0]]
    while left:
        tour.append(left.pop(int((rays[left] @ rays[tour[-1]]).argmax())))
    return np.asarray((rays[tour] * radii[tour, None]) @ frame.T)
