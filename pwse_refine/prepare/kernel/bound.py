"""A polytope that holds the maximal set: the upper bound on its volume, and the source of seeds."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.numerics.geometry.sphere import directions
from pwse_refine.numerics.solvers.lp import LinearProgram
from pwse_refine.prepare.graph_model import GraphModel
from pwse_refine.prepare.kernel.cutting import Cutting, Ending, cut_down
from pwse_refine.prepare.kernel.horizon import Horizon, depth_along_rays
from pwse_refine.problem.model import Model
from pwse_refine.problem.step_factor import relative_step

_SLOWEST_GROWTH = 1e-4  # of a mode that counts as unstable, beside the plant's largest change in a step


@dataclass(frozen=True)
class BoundTuning:
    """The amounts of work are those at an effort of 1."""

    # Cutting vertices.
    cutting_work: float = 5e8
    slacks_in_a_step: float = 30  # the first slack is the plant's relative step over this
    slack_divisor: float = 3
    least_slack: float = 1e-7
    most_facets: int = 4000
    most_facets_at_qhulls_limit: int = 1500
    # The depth of the horizon.
    lp_work: float = 8e7
    first_depth: int = 16
    most_unknowns: int = 2000  # states on all its paths, beyond which the depth is not doubled
    probes: int = 16  # points whose gauges say whether the iterate still shrinks
    costly_probes: int = 4  # their number once the work runs short
    least_solved: float = 0.7  # the share of them whose LPs must succeed
    settled_growth: float = 1 + 5e-5  # the mean growth of their gauges, when the depth doubles
    fast_growth: float = 1.05
    # Cuts from that horizon.
    sweeps: int = 6
    unknowns_in_all_sweeps: int = 60_000
    points: tuple[int, int] = (16, 200)  # the least and the most in a sweep
    thinning_rays: int = 8192
    # Cuts from single sequences of modes.
    hostile_depth: int = 30
    hostile_sweeps: int = 3
    hostile_replies: int = 3
    hostile_work: int = 20_000  # over the cube of the states, that many points are tried in a sweep
    hostile_points: tuple[int, int] = (8, 100)


_TUNING = BoundTuning()


def outer_polytope(
    model: Model, iterate: Halfspaces, symmetric: bool, effort: float, tuning: BoundTuning = _TUNING
) -> Halfspaces:
    """Tighten an explicit iterate that did not converge. Each step only adds true facets or drops rows."""
    inside = iterate.inner_point()
    has_few_states = model.n <= polytopes.MOST_HULL_STATES
    has_modes = len(model.A) > 1
    model = model.moved(inside, np.zeros_like(model.trim))
    F = iterate.around(inside)
    symmetric = symmetric and not inside.any()
    if not has_modes or model.n > 3:
        F = _by_long_horizons(model, F, symmetric, effort, tuning)
    # One LP would need every sequence of modes and disturbances.
    if has_few_states and (has_modes or model.uncertainty.varies):
        F = _by_vertices(model, F, symmetric, effort, tuning)
    if not has_few_states and has_modes and effort >= 1:
        F = _by_hostile_sequences(model, F, symmetric, tuning)
    return Halfspaces(F, 1 + F @ inside).normalised()


def outer_within(model: Model, window: Halfspaces, effort: float = 0.25, tuning: BoundTuning = _TUNING) -> Halfspaces:
    """A polytope that holds the part of the maximal set inside a bounded window, which states may leave."""
    inside = window.inner_point()
    model = model.moved(inside, np.zeros_like(model.trim))
    F = window.around(inside)
    F = np.vstack([F, unstable_cuts(model)])
    F = np.vstack([F, _by_long_horizons(model, F, False, effort, tuning, depth_along_rays(model))])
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
            is_unstable = rate.imag == 0 and rate.real > _SLOWEST_GROWTH * np.abs(A - np.eye(model.n)).max()
            if is_unstable and within_limits.furthest(y.real) is not None:
                push = y.real @ B
                input_support = inputs.maximum(-unit(push)) * np.linalg.norm(push) if inputs else 0.0
                if 0 < (room := (input_support - model.uncertainty.support(k, y.real[None])[0]) / rate.real) < np.inf:
                    cuts.append(y.real / room)
    return np.array(cuts)


def cut_to_bound(
    plant: GraphModel, F: list[Array], symmetric: bool, slacks: Iterable[float], most_facets: int, work: float
) -> list[Array]:
    """Cut the vertices that leave by more than a slack, for one slack after another while the work lasts."""
    with suppress(NumericalError):
        for slack in slacks:
            if work <= 0 or max(map(len, F)) > most_facets:
                break
            cut = cut_down(plant, F, Cutting(1 + slack, 1.0, symmetric, most_facets), work)
            if cut.ending is Ending.LOST:
                break
            F = cut.F
            work -= cut.work
    return F


def _by_vertices(model: Model, F: Array, symmetric: bool, effort: float, tuning: BoundTuning) -> Array:
    slacks = []
    slack = relative_step(model) / tuning.slacks_in_a_step
    while slack > tuning.least_slack:
        slacks.append(slack)
        slack /= tuning.slack_divisor
    most_facets = tuning.most_facets if model.n < polytopes.MOST_HULL_STATES else tuning.most_facets_at_qhulls_limit
    plant = GraphModel.of_one_node(model)
    return cut_to_bound(plant, [F], symmetric, slacks, most_facets, effort * tuning.cutting_work)[0]


def _thinned(F: Array, frame: Array, count: int, symmetric: bool) -> Array:
    """The facets that fixed directions meet."""
    rays = directions(F.shape[1], count) @ frame.T
    return np.unique(polytopes.facets_hit(F, np.vstack([rays, -rays]) if symmetric else rays))


def _deep_enough(model: Model, probes: Array, work: float, deepest: float, tuning: BoundTuning) -> tuple[Horizon, int]:
    """Double the depth until the iterate stops shrinking, or the work is spent.

    A plant with a slow mode may still lose a fifth of its volume in the next doubling, and seeds from so loose a bound
    are poor. So while the iterate shrinks fast, the full work is allowed, on fewer probes.
    """
    depth = int(min(tuning.first_depth, deepest))
    horizon = Horizon(model, depth)
    gauges = _gauges(horizon, probes)
    shrinks_fast = False
    while depth * model.n * len(model.A) < tuning.most_unknowns and 2 * depth <= deepest:
        # Twice the depth costs about four times the work.
        if horizon.work >= (tuning.lp_work if shrinks_fast else work) / 4:
            break
        if horizon.work >= work / 4:
            probes = probes[: tuning.costly_probes]
            gauges = gauges[: tuning.costly_probes]
        deeper = Horizon(model, 2 * depth)
        further = _gauges(deeper, probes)
        growth = (further / gauges.clip(1e-12))[np.isfinite(further) & np.isfinite(gauges)]
        if len(growth) < tuning.least_solved * len(probes) or growth.mean() < tuning.settled_growth:
            break
        shrinks_fast = growth.mean() > tuning.fast_growth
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


def _by_long_horizons(
    model: Model, F: Array, symmetric: bool, effort: float, tuning: BoundTuning, deepest: float = np.inf
) -> Array:
    n = model.n
    frame = polytopes.frame_of(F)
    probes = _far_points(F, frame, tuning.probes, 0)
    horizon, depth = _deep_enough(model, probes, effort * tuning.lp_work, deepest, tuning)
    unknowns = depth * n * len(model.A)
    each = int(np.clip(tuning.unknowns_in_all_sweeps / unknowns / tuning.sweeps, *tuning.points) * effort**0.5)
    for sweep in range(round(tuning.sweeps * effort**0.5)):
        rows = [F]
        allowance = horizon.work + effort**0.5 * tuning.lp_work / tuning.sweeps
        for z in _far_points(F, frame, each, sweep + 1):
            if horizon.work > allowance:
                break
            try:
                facets = horizon.cut(z)[1]
            except NumericalError:
                continue
            rows += [facets, -facets] if symmetric else [facets]
        F = np.vstack(rows)
        F = F[np.sort(np.unique(F.round(9), axis=0, return_index=True)[1])]
        kept = F[_thinned(F, frame, tuning.thinning_rays, symmetric)]
        F = np.vstack([kept, model.F / model.f[:, None]])
        if not _is_bounded(kept):
            F = np.vstack([F, rows[0]])
        frame = polytopes.frame_of(F)
    return F


def _by_hostile_sequences(model: Model, F: Array, symmetric: bool, tuning: BoundTuning = _TUNING) -> Array:
    """A safe state survives every sequence of modes. Each one here is the worst reply to the plan for the last one."""
    frame = polytopes.frame_of(F)
    count = int(np.clip(tuning.hostile_work // model.n**3, *tuning.hostile_points))
    for sweep in range(tuning.hostile_sweeps):
        rows = [F]
        for index, z in enumerate(_far_points(F, frame, count, 100 + sweep)):
            sequence = np.full(tuning.hostile_depth, index % len(model.A))
            with suppress(NumericalError):
                for _ in range(tuning.hostile_replies):
                    horizon = Horizon(model, tuning.hostile_depth, sequence)
                    facets = horizon.cut(z)[1]
                    rows += [facets, -facets] if symmetric else [facets]
                    if not len(facets):
                        break
                    reply = horizon.worst_modes()
                    if np.array_equal(reply, sequence):
                        break
                    sequence = reply
        F = np.vstack(rows)
    return F


def _is_bounded(F: Array) -> bool:
    return bool(np.isfinite(LinearProgram(F, np.ones(len(F))).extent(F.shape[1])).all())


def _far_points(F: Array, frame: Array, count: int, seed: int, candidates: int = 2048) -> Array:
    """Boundary points, drawn in favour of the corners that stick out. Neighbours follow each other, to warm the LP."""
    rays = directions(F.shape[1], candidates, seed + 1)
    radii = 1 / polytopes.gauge(F, rays @ frame.T)
    keys = np.random.default_rng(seed).gumbel(size=len(rays)) + (F.shape[1] + 4) * np.log(radii)
    chosen = np.argsort(-keys)[:count]
    left = list(chosen[1:])
    tour = [chosen[0]]
    while left:
        tour.append(left.pop(int((rays[left] @ rays[tour[-1]]).argmax())))
    return np.asarray((rays[tour] * radii[tour, None]) @ frame.T)
