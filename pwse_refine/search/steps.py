"""The jobs that need no partition. Each runs once for a part, and the order in which they end leaves no trace."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NoReturn

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.baselines.bound import KernelBound, final_bound, first_bound
from pwse_refine.baselines.by_cutting import by_cutting, by_hastening
from pwse_refine.baselines.by_gains import by_gains
from pwse_refine.baselines.by_wider_window import by_wider_window
from pwse_refine.baselines.centring import Centred, centred
from pwse_refine.baselines.exporting import polytope_margin
from pwse_refine.baselines.first_ellipsoid import first_ellipsoid
from pwse_refine.baselines.implicit import implicit_set
from pwse_refine.baselines.too_disturbed import explained
from pwse_refine.baselines.without_equilibrium import maximal_without_equilibrium
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.errors import NoSetError
from pwse_refine.geometry import polytopes
from pwse_refine.kernel.diagnosis import NoEquilibrium
from pwse_refine.options import Options
from pwse_refine.reduction.reduced import Reduction
from pwse_refine.reduction.restoring import everything, restored, restored_bound
from pwse_refine.refinement.preparation import obstacle, setting_of
from pwse_refine.sdp.setting import Setting
from pwse_refine.search.packing import as_stored
from pwse_refine.search.part import Part
from pwse_refine.systems.problem import Problem

# The search for a partition waits for the first three.
FIRST, CENTRE, BOUND = "finding a first ellipsoid", "centring the problem", "bounding the maximal set"
POLYTOPE, IMPLICIT, FINAL_BOUND = "finding the polytope", "finding the implicit set", "tightening the bound"
EXCUSE = "explaining why there is no set"
_NEARLY_ALL = 0.95  # of the bound: a polytope that has this much needs no second method
_ALL = 0.999  # of the bound: a polytope with less is not called maximal


@dataclass(eq=False)
class Found:
    sets: dict[str, VerifiedSet | None] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    reduction: Reduction | None = None
    centred: Centred | None = None
    first_bound: KernelBound | None = None
    setting: Setting | None = None
    upper_bound: float | None = None
    outline: dict[str, Array] = field(default_factory=dict)
    maximal: bool = False


def open_steps(part: Part, options: Options) -> dict[str, Callable[[], Found]]:
    """Those that can run now, most urgent first. `options.facets` is this part's share."""
    reduction, centre, first = part.reduction, part.centred, part.first_bound
    if not part.steps & {FIRST, CENTRE}:
        return {FIRST: partial(_first, part.problem, reduction)}
    steps: dict[str, Callable[[], Found]] = {CENTRE: partial(_centre, part.problem, reduction, options)}
    if reduction and centre:
        steps[BOUND] = partial(_bound, reduction, centre, options)
    if reduction and centre and first:
        if len(part.problem.modes) == 1:
            steps[IMPLICIT] = partial(_implicit, reduction, centre, first, options.steps)
        if _needs_polytope(first):
            steps[POLYTOPE] = partial(_polytope, reduction, centre, first, options.facets)
        if not first.converged:
            steps[FINAL_BOUND] = partial(_final_bound, reduction, centre, first, options.facets)
    steps = {name: step for name, step in steps.items() if name not in part.steps}
    if not steps and len(part.history) and not part.sets and EXCUSE not in part.steps:
        return {EXCUSE: partial(_excuse, part.problem, part.upper_bound, options.facets)}
    return steps


def unfinished_steps(part: Part) -> list[str]:
    """Those that can still give a set or a bound, whether or not they can run yet."""
    if CENTRE in part.steps and part.centred is None:
        return []
    first = part.first_bound
    wanted = {
        CENTRE: True,
        BOUND: True,
        POLYTOPE: first is None or _needs_polytope(first),
        IMPLICIT: len(part.problem.modes) == 1,
        FINAL_BOUND: first is not None and not first.converged,
        "seeding the partition": part.setting is not None and not len(part.history),
    }
    return [step for step, is_wanted in wanted.items() if is_wanted and step not in part.steps]


def _needs_polytope(first: KernelBound) -> bool:
    return not first.maximal and not (first.sliced and first.sliced.volume >= _NEARLY_ALL * first.volume)


def take(part: Part, step: str, found: Found) -> None:
    part.steps.add(step)
    part.notes[step] = found.notes
    if found.reduction is not None:
        part.reduction, part.centred = as_stored((found.reduction, found.centred), part.problem)
    if found.first_bound is not None and part.reduction is not None:
        part.first_bound, setting = as_stored((found.first_bound, found.setting), part.reduction.problem)
        part.setting = part.setting or setting
    if found.upper_bound is not None and found.upper_bound < (part.upper_bound or np.inf):
        part.upper_bound, part.outline = found.upper_bound, found.outline
    for kind, kept in found.sets.items():
        if kind == "polytope" and found.maximal and kept:
            part.sets[kind], part.maximal = kept, True
        elif kind != "polytope" or not part.maximal:
            part.offer(kind, kept)
    if "polytope" in part.sets and POLYTOPE in part.notes:
        part.notes[POLYTOPE] = []
    if step == CENTRE and "ellipsoid" in part.sets:  # the first one stands, though the SDP may have found none
        part.notes[step] = [note for note in found.notes if not note.startswith("There is no ellipsoid")]


def _first(problem: Problem, reduction: Reduction | None) -> Found:
    try:
        reduction = reduction or Reduction.of(problem)
    except NoSetError:
        return Found()  # the next step says why
    kept = None if reduction.is_everything else restored(reduction, first_ellipsoid(reduction.problem))
    return Found({"ellipsoid": kept}, reduction=reduction)


def _centre(problem: Problem, reduction: Reduction | None, options: Options) -> Found:
    try:
        reduction = reduction or Reduction.of(problem)
        if reduction.is_everything:
            note = "No limit ever sees the state, so every state is safe."
            return Found({"polytope": everything(reduction)}, [note], reduction, upper_bound=1.0, maximal=True)
        centre = centred(reduction.problem)
    except NoEquilibrium as error:
        return _without_equilibrium(problem, error, options.facets)
    except NoSetError as error:
        raise explained(problem, error, options.facets) from None
    kept = restored(reduction, centre.ellipsoid)
    return Found({"ellipsoid": kept, "piecewise": kept}, list(centre.notes), reduction, centre)


def _without_equilibrium(problem: Problem, error: NoSetError, facets: int) -> Found:
    if (found := maximal_without_equilibrium(problem, facets)) is None:
        raise explained(problem, error, facets) from None
    kept, window = found
    reduction = replace(Reduction.none(problem), window=window)
    note = "The limits hold no equilibrium, so the only set is the polytope at which the viability kernel converged."
    if problem.real_modes is not None:
        return Found({"polytope": kept}, [note], reduction)
    return Found({"polytope": kept}, [note], reduction, upper_bound=kept.volume, maximal=True)


def _bound(reduction: Reduction, centre: Centred, options: Options) -> Found:
    try:
        first = first_bound(reduction.problem, centre, options.facets)
    except NoSetError as error:
        raise explained(reduction.original, error, options.facets) from None
    found = _bounded(reduction, centre, first, options.facets)
    found.first_bound = first
    if centre.resting and (why := obstacle(centre, first.rows)):
        found.notes.append(f"No partition is refined: {why}.")
    elif centre.resting:
        found.setting = setting_of(reduction.problem, centre, first.rows, options)
    return found


def _final_bound(reduction: Reduction, centre: Centred, first: KernelBound, facets: int) -> Found:
    try:
        bound = final_bound(reduction.problem, centre, facets, first)
    except NoSetError as error:
        raise explained(reduction.original, error, facets) from None
    if reduction.is_lossless:
        return _bounded(reduction, centre, bound, facets)
    return Found({"polytope": restored(reduction, bound.maximal, facets)})


def _bounded(reduction: Reduction, centre: Centred, bound: KernelBound, facets: int) -> Found:
    model, quotient = centre.model, reduction.quotient
    rows = restored_bound(reduction, model, centre.limits, bound.rows)
    inside, H = rows.inner_point(), rows.H @ np.linalg.inv(model.W)
    volume = bound.volume if rows is bound.rows else polytopes.volume(rows.around(inside)) * model.unit_volume
    center = quotient.embedding @ (model.center + model.W @ inside)
    outline = {"H": H @ quotient.M, "h": rows.h + H @ model.center, "center": center}
    kept = restored(reduction, bound.maximal or bound.sliced, facets)
    fills_the_bound = bound.maximal is not None and _fills(bound.maximal, bound, centre)
    maximal = kept is not None and reduction.is_lossless and fills_the_bound
    notes = ["The viability kernel converged, so the polytope is the maximal set."] * maximal
    return Found({"polytope": kept}, notes, upper_bound=volume * quotient.unit_volume, outline=outline, maximal=maximal)


def _fills(kept: VerifiedSet, bound: KernelBound, centre: Centred) -> bool:
    """Whether the margin for the proof cost next to nothing. Above five states the volumes are too rough to tell."""
    if centre.model.n > polytopes.MOST_HULL_STATES:
        return (1 - polytope_margin(centre)) ** centre.model.n >= _ALL
    return kept.volume >= _ALL * bound.volume


def _polytope(reduction: Reduction, centre: Centred, first: KernelBound, facets: int) -> Found:
    found = [by_cutting(reduction.problem, centre, facets)]
    if found[0] is None or not found[0].proved or found[0].volume < _NEARLY_ALL * first.volume:
        found.append(by_gains(reduction.problem, centre, facets))
    if not (centre.resting and centre.margin and any(found)) and first.sliced is None:
        found.append(by_hastening(reduction.problem, centre, facets))
    best = _preferred([*found, first.sliced])
    if kept := by_wider_window(reduction, centre, facets, restored(reduction, best, facets)):
        return Found({"polytope": kept})
    why = f"the search found none within {facets} facets"
    if centre.resting and not centre.margin:
        why += "; a mode that no input reaches does not decay, and if it turns the state, only round sets fit it"
    return Found(notes=[f"There is no polytope: {why}."])


def _preferred(found: list[VerifiedSet | None]) -> VerifiedSet | None:
    """The largest, where a proof is worth 2% of the volume."""
    return max(filter(None, found), key=lambda kept: kept.volume * (1.02 if kept.proved else 1), default=None)


def _implicit(reduction: Reduction, centre: Centred, first: KernelBound, steps: int) -> Found:
    found = implicit_set(reduction.problem, centre, first.rows, steps) if centre.resting and centre.margin else None
    return Found({"implicit": restored(reduction, found)})


def _excuse(problem: Problem, upper_bound: float | None, facets: int) -> NoReturn:
    error = NoSetError(
        "system: no invariant set with an interior was found, within the facets and pieces allowed; "
        f"the maximal set has a volume of at most {upper_bound or np.inf:.3g}, and may have no interior"
    )
    raise explained(problem, error, facets)
