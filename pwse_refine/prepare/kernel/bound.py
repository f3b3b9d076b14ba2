"""A polytope that holds the maximal set: the upper bound on its volume, and the source of seeds."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.numerics.geometry.sphere import directions
from pwse_refine.numerics.solvers.lp import LinearProgram
from pwse_refine.prepare.kernel.cutting import cut_down
from pwse_refine.prepare.kernel.horizon import Horizon, depth_along_rays
from pwse_refine.problem.model import Model
from pwse_refine.problem.step_factor import relative_step

_LP_WORK = 8e7
_HOSTILE_DEPTH = 30
_HOSTILE_WORK = 20_000  # over the cube of the states, that many points are tried in a sweep
_FAST_SHRINKING = 1.05  # the mean growth of the gauge, when the depth doubles
_CUTTING_WORK = 5e8


def outer_polytope(model: Model, iterate: Halfspaces, symmetric: bool, effort: float) -> Halfspaces:
    """Tighten an explicit iterate that did not converge. Each step only adds true facets or drops rows."""
    inside = iterate.inner_point()
    few = model.n <= polytopes.MOST_HULL_STATES
    model = model.moved(inside, np.zeros_like(model.trim))
    F = iterate.around(inside)
    symmetric = symmetric and not inside.any()
    if len(model.A) == 1 or model.n > 3:
        F = _by_long_horizons(model, F, symmetric, effort)
    if few and (
        len(model.A) > 1 or model.uncertainty.varies
    ):  # one LP would need every sequence of modes and disturbances
        F = _by_vertices(model, F, symmetric, effort * _CUTTING_WORK)
    if not few and len(model.A) > 1 and effort >= 1:
        F = _by_hostile_sequences(model, F, symmetric)
    return Halfspaces(F, 1 + F @ inside).normalised()


def outer_within(model: Model, window: Halfspaces) -> Halfspaces:
    """A polytope that holds the part of the maximal set inside a bounded window, which states may leave."""
    inside = window.inner_point()
    model = model.moved(inside, np.zeros_like(model.trim))
    F = window.around(inside)
    F = np.vstack([F, unstable_cuts(model)])
    F = np.vstack([F, _by_long_horizons(model, F, False, 0.25, depth_along_rays(model))])
    return Halfspaces(F, 1 + F @ inside).normalised()


def unstable_cuts(model: Model) -> Array:
    """Along a real unstable mode, there is no way back from where it outruns the input, however slow it is.

    That is unsafe only on a side where the limits end the way.
    """
    cuts = [np.zeros(model.n)]
    within_limits = Horizon(model, min(2 * model.n + 2, depth_along_rays(model)))
    for k, (A, B) in enumerate(zip(model.A, model.B, strict=True)):
        rates, vectors = np.linalg.eig((A - np.eye(model.n)).T)
        inputs = LinearProgram(model.G[~model.J.any(axis=1)], model.g[k, ~model.J.any(axis=1)]) if model.m else None
        for rate, y in zip(np.tile(rates, 2), np.vstack([vectors.T, -vectors.T]), strict=True):
            is_unstable = rate.imag == 0 and rate.real > 1e-4 * np.abs(A - np.eye(model.n)).max()
            if is_unstable and within_limits.furthest(y.real) is not None:
                push = y.real @ B
                input_support = inputs.maximum(-unit(push)) * np.linalg.norm(push) if inputs else 0.0
                if 0 < (room := (input_support - model.uncertainty.support(k, y.real[None])[0]) / rate.real) < np.inf:
                    cuts.append(y.real / room)
    return np.array(cuts)


def _by_vertices(model: Model, F: Array, symmetric: bool, work: float) -> Array:
    """Cut the vertices that leave by more than a slack, which shrinks while the work lasts."""
    slack = relative_step(model) / 30
    most = 4000 if model.n < 5 else 1500
    with suppress(NumericalError):
        while work > 0 and slack > 1e-7 and len(F) <= most:
            cut = cut_down(model, F, 1 + slack, 1.0, symmetric, most, work)
            if cut.lost:
                break
            F = cut.F
            work = work - cut.work
            slack = slack / 3
    return F


def _thinned(F: Array, frame: Array, count: int, symmetric: bool) -> Array:
    """The facets that fixed directions meet."""
    rays = directions(F.shape[1], count) @ frame.T
    return np.unique(polytopes.facets_hit(F, np.vstack([rays, -rays]) if symmetric else rays))


def _deep_enough(model: Model, probes: Array, work: float, deepest: float) -> tuple[Horizon, int]:
    """Double the depth until the iterate stops shrinking, or the work is spent.

    A plant with a slow mode may still lose a fifth of its volume in the next doubling, and seeds from so loose a bound
    are poor. So while the iterate shrinks fast, the full work is allowed, on fewer probes.
    """
    depth = int(min(16, deepest))
    horizon = Horizon(model, depth)
    gauges = _gauges(horizon, probes)
    shrinks_fast = False
    while depth * model.n * len(model.A) < 2000 and horizon.work < (_LP_WORK if shrinks_fast else work) / 4:
        if 2 * depth > deepest:
            break
        if horizon.work >= work / 4:
            probes, gauges = probes[:4], gauges[:4]
        deeper = Horizon(model, 2 * depth)
        further = _gauges(deeper, probes)
        growth = (further / gauges.clip(1e-12))[np.isfinite(further) & np.isfinite(gauges)]
        if len(growth) < 0.7 * len(probes) or growth.mean() < 1 + 5e-5:
            break
        shrinks_fast = growth.mean() > _FAST_SHRINKING
        horizon = deeper
        gauges = further
        depth *= 2
    return horizon, depth


def _gauges(horizon: Horizon, probes: Array) -> Array:
    gauges = np.full(len(probes), np.nan)
    for index, z in enumerate(probes):
        with suppress(NumericalError):
            gauges[index] = horizon.cut(z)[0]
    return gauges


def _by_long_horizons(model: Model, F: Array, symmetric: bool, effort: float, deepest: float = np.inf) -> Array:
    n = model.n
    frame = polytopes.frame_of(F)
    horizon, depth = _deep_enough(model, _far_points(F, frame, 16, 0), effort * _LP_WORK, deepest)
    each = int(np.clip(60_000 / (depth * n * len(model.A)) / 6, 16, 200) * effort**0.5)
    for sweep in range(round(6 * effort**0.5)):
        found = [F]
        allowance = horizon.work + effort**0.5 * _LP_WORK / 6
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


def _by_hostile_sequences(model: Model, F: Array, symmetric: bool) -> Array:
    """A safe state survives every sequence of modes. Each one here is the worst reply to the plan for the last one."""
    frame = polytopes.frame_of(F)
    count = int(np.clip(_HOSTILE_WORK // model.n**3, 8, 100))
    for sweep in range(3):
        found = [F]
        for index, z in enumerate(_far_points(F, frame, count, 100 + sweep)):
            sequence = np.full(_HOSTILE_DEPTH, index % len(model.A))
            with suppress(NumericalError):
                for _ in range(3):
                    horizon = Horizon(model, _HOSTILE_DEPTH, sequence)
                    facets = horizon.cut(z)[1]
                    found += [facets, -facets] if symmetric else [facets]
                    if not len(facets) or np.array_equal(sequence, sequence := horizon.worst_modes()):
                        break
        F = np.vstack(found)
    return F


def _is_bounded(F: Array) -> bool:
    return bool(np.isfinite(LinearProgram(F, np.ones(len(F))).extent(F.shape[1])).all())


def _far_points(F: Array, frame: Array, count: int, seed: int) -> Array:
    """Boundary points, drawn in favour of the corners that stick out. Neighbours follow each other, to warm the LP."""
    rays = directions(F.shape[1], 2048, seed + 1)
    radii = 1 / polytopes.gauge(F, rays @ frame.T)
    keys = np.random.default_rng(seed).gumbel(size=len(rays)) + (F.shape[1] + 4) * np.log(radii)
    chosen = np.argsort(-keys)[:count]
    left = list(chosen[1:])
    tour = [chosen[0]]
    while left:
        tour.append(left.pop(int((rays[left] @ rays[tour[-1]]).argmax())))
    return np.asarray((rays[tour] * radii[tour, None]) @ frame.T)
