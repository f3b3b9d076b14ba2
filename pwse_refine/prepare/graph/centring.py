"""The first step on a graph: choose the centres, and coordinates in which each node's ellipsoid is the unit ball."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.prepare.equilibria import FLAT
from pwse_refine.prepare.graph.cycles import require_no_unstable_cycle
from pwse_refine.prepare.graph.ellipsoid_program import NodeEllipsoids, solve_ellipsoids
from pwse_refine.prepare.graph.models import Frames, GraphProblem, limits_of
from pwse_refine.prepare.graph.orbit import back_on_orbit, first_frames
from pwse_refine.prepare.kernel.iterates import iterated, needing_an_interior, work_on_graph
from pwse_refine.problem.model import Model
from pwse_refine.problem.scaling import with_unit_inputs
from pwse_refine.sets.ellipsoid import Ellipsoid

_MARGINS = 2e-6, 5e-5  # the least and the most, and between them ...
_MARGIN_OF_A_STEP = 2e-3  # ... this share of the plant's own step
_MOST_MOVES = 8  # of the centres
_FIRST_SHARES = 1, 4, 1 / 4, 16, 1 / 16, 64  # as factors on the odds that the disturbance's size suggests


@dataclass(frozen=True, eq=False)
class CentredGraph:
    frames: Frames
    symmetric: bool
    margin: float  # by which the unit balls contract on each edge
    gains: Array | None  # for each edge. None if there are no invariant ellipsoids, and the frames are only rough.
    share: float  # of each step's room, which the disturbance takes


def centred_graph(posed: GraphProblem) -> CentredGraph:
    frames, symmetric = first_frames(posed)
    margin = float(np.clip(_MARGIN_OF_A_STEP * posed.relative_step(frames), *_MARGINS))
    rough = CentredGraph(frames, symmetric, margin, None, 0.0)
    with suppress(NumericalError, np.linalg.LinAlgError):
        return _whitened(posed, rough)
    require_no_unstable_cycle(posed, frames)
    return _inside_the_iterates(posed, rough)


def ellipsoids(posed: GraphProblem, centred: CentredGraph) -> list[Ellipsoid]:
    """The unit balls, in the user's coordinates."""
    assert centred.gains is not None
    frames = centred.frames
    found = []
    for edges, center, W, scale in zip(posed.graph.leaving, frames.centres, frames.W, frames.input_scales, strict=True):
        gains = scale[:, None] * centred.gains[edges] @ np.linalg.inv(W)
        found.append(Ellipsoid(W @ W.T, center))
        found[-1].certificate = {"trim": frames.trims[edges].tolist(), "gains": gains.tolist()}
    return found


def _whitened(posed: GraphProblem, centred: CentredGraph) -> CentredGraph:
    """Solve roughly, make the answers unit balls, and repeat until they stay there. Then solve closely."""
    frames = start = centred.frames
    movable = not centred.symmetric and posed.problems[0].center is None
    share = 0.0
    for attempt in range(_MOST_MOVES):
        models = _tightened(posed.models(frames), centred.margin)
        if attempt < 2 and any(own.uncertainty.moves_centre() for own in models):
            share, found = _with_best_share(posed, models, movable, share)
        else:
            found = solve_ellipsoids(posed, models, share, movable, 1e-5)
        frames = frames.moved(posed.graph, found.state_moves, found.input_moves).scaled(found.shapes)
        frames = _with_unit_inputs(posed, frames)
        if np.linalg.svd(np.linalg.solve(start.W, frames.W), compute_uv=False).min() < 1e-5:
            raise NumericalError("the ellipsoids shrink to nothing")
        if not (movable or share) or (attempt and found.log_size < 0.01):
            break
    if movable:
        frames = back_on_orbit(posed, frames)
    found = solve_ellipsoids(posed, _tightened(posed.models(frames), centred.margin), share, False, 1e-9)
    if found.log_size < -0.3:
        raise NumericalError("the ellipsoids are only invariant within the solver's tolerance")
    gains = found.gains @ np.linalg.cholesky(found.shapes)[posed.graph.edges[:, 0]]
    return replace(centred, frames=frames.scaled(found.shapes), gains=gains, share=share)


def _tightened(models: list[Model], margin: float) -> list[Model]:
    if min(min(own.f.min(initial=1), own.g.min(initial=1)) for own in models) < FLAT:
        raise NumericalError("a centre lies on a limit")
    return [own.tightened(margin) for own in models]


def _with_unit_inputs(posed: GraphProblem, frames: Frames) -> Frames:
    return replace(frames, input_scales=np.array([with_unit_inputs(own).input_scale for own in posed.models(frames)]))


def _with_best_share(
    posed: GraphProblem, models: list[Model], movable: bool, share: float
) -> tuple[float, NodeEllipsoids]:
    """At first, any share that gives ellipsoids. After that, the best of some steps from it."""
    found: dict[float, NodeEllipsoids | None] = {}

    def size(odds: float) -> float:
        if odds not in found:
            found[odds] = None
            with suppress(NumericalError):
                found[odds] = solve_ellipsoids(posed, models, odds / (1 + odds), movable, 1e-5)
        return own.log_size if (own := found[odds]) else -np.inf

    if share:
        odds = share / (1 - share)
        for _ in range(6):
            if (best := max((odds, odds / 2, odds * 2), key=size)) == odds:
                break
            odds = best
    else:
        loads = [own.uncertainty.largest_entry for own in models]
        guesses = [factor * float(np.clip(np.mean(loads), 1e-8, 0.5)) for factor in _FIRST_SHARES]
        odds = next((own for own in guesses if size(own) > -np.inf), guesses[0])
    if (best_found := found[odds]) is None:
        raise NumericalError("no ellipsoids withstand the disturbance")
    return odds / (1 + odds), best_found


def _inside_the_iterates(posed: GraphProblem, centred: CentredGraph, most_facets: int = 500) -> CentredGraph:
    """With no ellipsoids, the viability iterates give the shapes. They give the centres too, if those lie outside."""
    plant = posed.graph_model(centred.frames)
    with needing_an_interior():
        limits = [limits_of(model).irredundant() for model in plant.models]
        rows, _ = iterated(plant, limits, most_facets, work_on_graph(posed.graph))
        inside = np.array([iterate.inner_point() for iterate in rows])
    rounding = np.array([polytopes.frame_of(iterate.around(z)) for iterate, z in zip(rows, inside, strict=True)])
    frames = centred.frames.moved(posed.graph, inside, 0 * centred.frames.trims).scaled(rounding @ rounding.mT)
    return replace(centred, frames=_with_unit_inputs(posed, frames), symmetric=centred.symmetric and not inside.any())
