"""Round 0: the ellipsoid, the kernel bound, the polytope and the seeds."""

from __future__ import annotations

from collections.abc import Callable, Generator
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from pwse_refine.baselines.bound import kernel_bound
from pwse_refine.baselines.centring import Centred, centred
from pwse_refine.baselines.polytope import grown_polytope, starting_polytopes
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.errors import NoSetError
from pwse_refine.geometry.halfspaces import Halfspaces
from pwse_refine.refinement.preparation import lifted_facets, setting_of
from pwse_refine.sdp.size import MOST_FAN_STATES, ProgramSize, affordable_cells
from pwse_refine.search.jobs import Failure, Job, Seed, Step
from pwse_refine.search.state import State

# Each job comes with what to do as soon as its result arrives, so that a run cut short keeps what it has.
Batch: TypeAlias = list[tuple[Job, Callable[[Any], object] | None]]
Script: TypeAlias = Generator[Batch, list[Any], Any]


def baselines(state: State) -> Script:
    """Fill in the state up to its setting. Returns the job that grows the polytope, and the user's model."""
    problem, options = state.problem, state.options
    (found,) = yield [(Step(centred, (problem,)), None)]
    centre: Centred = _required(found, "centring the problem")
    state.notes = list(centre.notes)
    state.offer("ellipsoid", centre.ellipsoid)
    state.offer("piecewise", centre.ellipsoid)

    arguments = problem, centre, options.facets
    starts, bound = yield [
        (Step(starting_polytopes, arguments), lambda found: state.offer("polytope", found.kept)),
        (Step(kernel_bound, arguments), partial(_take_bound, state, centre)),
    ]
    _required(bound, "bounding the maximal set")
    _take_bound(state, centre, bound)  # again, so that the order in which the two jobs ended leaves no trace
    growing: Batch = []
    if bound.maximal:
        state.sets["polytope"], state.maximal = bound.maximal, True
        state.notes.append("The viability kernel converged, so the polytope is the maximal set.")
    elif not isinstance(starts, Failure):
        growing.append((Step(grown_polytope, (*arguments, starts)), partial(state.offer, "polytope")))

    n = problem.n + problem.m * (not problem.mode_known)
    if centre.resting and n > MOST_FAN_STATES:
        lifted = " (states and inputs, since the mode is unknown)" * (not problem.mode_known)
        size = ProgramSize.useful(n, len(problem.modes))
        state.notes.append(
            f"No partition is refined: in {n} dimensions{lifted} a useful fan is out of reach, at {size}."
        )
    elif centre.resting and not problem.mode_known and centre.model.g.min(initial=1) < 1e-7:
        state.notes.append("No partition is refined: the mode is unknown and the centre's input lies on a limit.")
    elif centre.resting:
        (setting,) = yield [(Step(setting_of, (problem, centre, bound.rows, options)), None)]
        state.setting = _required(setting, "preparing the fan program")
    return growing, centre


def piece_budget(state: State) -> int:
    """`--pieces`, or as many as a worker's memory allows."""
    assert state.setting is not None
    model, wanted = state.setting.model, state.options.pieces
    pieces = affordable_cells(model.n, len(model.A), wanted)
    size = ProgramSize(model.n, wanted, len(model.A))
    note = f"Pieces are capped at {pieces:,} by memory: the program would have {size}."
    if pieces < wanted and note not in state.notes:
        state.notes.append(note)
    return pieces


def polytope_seed(state: State, centre: Centred, polytope: VerifiedSet) -> Seed | None:
    """The invariant polytope's own normal fan, or as much of it as fits."""
    assert state.setting is not None
    table, model, setting = polytope.table(), centre.model, state.setting
    H = np.array(table["H"])
    rows = Halfspaces(H @ model.W, table["h"] - H @ model.center).normalised()
    if rows.h.min() < 1e-3:
        return None
    facets = lifted_facets(model, setting.model, rows) if setting.is_lifted else rows.around(np.zeros(model.n))
    return Seed(facets, piece_budget(state), by_volume=False)


def _take_bound(state: State, centre: Centred, bound: Any) -> None:
    H = bound.rows.H @ np.linalg.inv(centre.model.W)
    inside = centre.model.center + centre.model.W @ bound.rows.inner_point()
    state.outline = {"H": H, "h": bound.rows.h + H @ centre.model.center, "center": inside}
    state.upper_bound = max(bound.volume, *(kept.volume for kept in state.sets.values()), 0.0)
    state.offer("polytope", bound.maximal)


def _required(result: Any, doing: str) -> Any:
    if isinstance(result, Failure):
        raise NoSetError(f"system: {doing} failed: {result.reason}")
    return result
