"""The jobs that need no partition. Each runs once for a part, and the order in which they end leaves no trace."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NoReturn

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.baselines.bound import KernelBound, final_bound, first_bound
from pwse_refine.baselines.by_cutting import by_cutting, by_hastening
from pwse_refine.baselines.by_gains import by_gains
from pwse_refine.baselines.centring import Centred, centred
from pwse_refine.baselines.implicit import implicit_set
from pwse_refine.baselines.too_disturbed import explained
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.errors import NoSetError
from pwse_refine.geometry import polytopes
from pwse_refine.options import Options
from pwse_refine.reduction.reduced import Reduction
from pwse_refine.reduction.restoring import everything, restored, restored_bound
from pwse_refine.refinement.preparation import obstacle, setting_of
from pwse_refine.sdp.setting import Setting
from pwse_refine.search.packing import as_stored
from pwse_refine.search.part import Part
from pwse_refine.systems.problem import Problem

CENTRE, BOUND = "centring the problem", "bounding the maximal set"  # the search for a partition waits for these
POLYTOPE, IMPLICIT, FINAL_BOUND = "finding the polytope", "finding the implicit set", "tightening the bound"
EXCUSE = "explaining why there is no set"
_NEARLY_ALL = 0.95  # of the bound: a polytope that has this much needs no second method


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
    steps: dict[str, Callable[[], Found]] = {CENTRE: partial(_centre, part.problem, reduction, options)}
    if reduction and centre:
        steps[BOUND] = partial(_bound, reduction, centre, options)
    if reduction and centre and first:
        if len(part.problem.modes) == 1:
            steps[IMPLICIT] = partial(_implicit, reduction, centre, first, options.steps)
        if not first.maximal:
            steps[POLYTOPE] = partial(_polytope, reduction, centre, first, options.facets)
        if not first.converged:
            steps[FINAL_BOUND] = partial(_final_bound, reduction, centre, first, options.facets)
    steps = {name: step for name, step in steps.items() if name not in part.steps}
    if not steps and len(part.history) and set(part.sets) <= {"implicit"} and EXCUSE not in part.steps:
        return {EXCUSE: partial(_excuse, part.problem, part.upper_bound, options.facets)}
    return steps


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


def _centre(problem: Problem, reduction: Reduction | None, options: Options) -> Found:
    try:
        reduction = reduction or Reduction.of(problem)
        if reduction.is_everything:
            note = "No limit ever sees the state, so every state is safe."
            return Found({"polytope": everything(reduction)}, [note], reduction, upper_bound=1.0, maximal=True)
        centre = centred(reduction.problem)
    except NoSetError as error:
        raise explained(problem, error, options.facets) from None
    kept = restored(reduction, centre.ellipsoid)
    return Found({"ellipsoid": kept, "piecewise": kept}, list(centre.notes), reduction, centre)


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
    kept = restored(reduction, bound.maximal, facets)
    maximal = kept is not None and reduction.is_lossless
    notes = ["The viability kernel converged, so the polytope is the maximal set."] * maximal
    return Found({"polytope": kept}, notes, upper_bound=volume * quotient.unit_volume, outline=outline, maximal=maximal)


def _polytope(reduction: Reduction, centre: Centred, first: KernelBound, facets: int) -> Found:
    found = [by_cutting(reduction.problem, centre, facets)]
    if found[0] is None or not found[0].proved or found[0].volume < _NEARLY_ALL * first.volume:
        found.append(by_gains(reduction.problem, centre, facets))
    if not (centre.resting and centre.margin and any(found)):
        found.append(by_hastening(reduction.problem, centre, facets))
    best = max(filter(None, found), key=lambda kept: kept.volume * (1.02 if kept.proved else 1), default=None)
    if kept := restored(reduction, best, facets):
        return Found({"polytope": kept})
    why = f"the search found none within {facets} facets"
    if centre.resting and not centre.margin:
        why += "; a mode that no input reaches does not decay, and if it turns the state, only round sets fit it"
    return Found(notes=[f"There is no polytope: {why}."])


def _implicit(reduction: Reduction, centre: Centred, first: KernelBound, steps: int) -> Found:
    found = implicit_set(reduction.problem, centre, first.rows, steps) if centre.resting and centre.margin else None
    return Found({"implicit": restored(reduction, found)})


def _excuse(problem: Problem, upper_bound: float | None, facets: int) -> NoReturn:
    error = NoSetError(
        "system: no invariant set with an interior was found, within the facets and pieces allowed; "
        f"the maximal set has a volume of at most {upper_bound or np.inf:.3g}, and may have no interior"
    )
    raise explained(problem, error, facets)
