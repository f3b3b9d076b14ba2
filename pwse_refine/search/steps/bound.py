"""The upper bound: a quick one that the other sets start from, and then a tighter one."""

from __future__ import annotations

import numpy as np

from pwse_refine.baselines.bound import KernelBound, final_bound, first_bound
from pwse_refine.baselines.centring import Centred
from pwse_refine.baselines.exporting import polytope_margin
from pwse_refine.baselines.too_disturbed import explained
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.errors import NoSetError
from pwse_refine.geometry import polytopes
from pwse_refine.options import Options
from pwse_refine.reduction.reduced import Reduction
from pwse_refine.reduction.restoring import restored, restored_bound
from pwse_refine.refinement.preparation import fan_problem_of, obstacle
from pwse_refine.search.steps.base import Found, Known, Step

_ALL = 0.999  # of the bound: a polytope with less is not called maximal


def _first_bound(known: Known) -> Found:
    reduction = known.reduction
    centre = known.centred
    options = known.options
    assert reduction and centre
    try:
        first = first_bound(reduction.problem, centre, _facets(options))
    except NoSetError as error:
        raise explained(reduction.original, error, options.facets) from None
    found = _bounded(reduction, centre, first, options.facets)
    found.first_bound = first
    if not options.seeks("piecewise"):
        return found
    if centre.resting and (why := obstacle(centre, first.rows)):
        found.notes.append(f"No partition is refined: {why}.")
    elif centre.resting:
        found.fan_problem = fan_problem_of(reduction.problem, centre, first.rows, options)
    return found


def _final_bound(known: Known) -> Found:
    reduction, centre, first = known.bounded()
    facets = _facets(known.options)
    try:
        bound = final_bound(reduction.problem, centre, facets, first)
    except NoSetError as error:
        raise explained(reduction.original, error, facets) from None
    if reduction.is_lossless:
        return _bounded(reduction, centre, bound, facets)
    return Found({"polytope": restored(reduction, bound.maximal, facets)})


def _facets(options: Options) -> int:
    """With none, the viability kernel gives only the bound, and no polytope."""
    return options.facets if options.seeks("polytope") else 0


def _bounded(reduction: Reduction, centre: Centred, bound: KernelBound, facets: int) -> Found:
    model = centre.model
    quotient = reduction.quotient
    rows = restored_bound(reduction, model, centre.limits, bound.rows)
    inside = rows.inner_point()
    H = rows.H @ np.linalg.inv(model.W)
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


BOUND = Step(
    "bound",
    "bounding the maximal set",
    _first_bound,
    is_ready=lambda block: bool(block.reduction and block.centred),
    order=2,
    is_essential=True,
)
FINAL_BOUND = Step(
    "final bound",
    "tightening the bound",
    _final_bound,
    is_wanted=lambda block: block.first_bound is not None and not block.first_bound.converged,
    order=9,
)
