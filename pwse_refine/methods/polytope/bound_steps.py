"""The upper bound: a quick one that the other sets start from, and then a tighter one.

It is always one for the problem as the user stated it. Where the sets are sought for a problem that asks for more, the
two are bounded separately.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.errors import NoSetError, NumericalError
from pwse_refine.methods.piecewise.refinement.preparation import fan_problem_of, obstacle, within_reach
from pwse_refine.methods.polytope.bound import FIRST_EFFORT, KernelBound, final_bound, first_bound
from pwse_refine.methods.polytope.exporting import polytope_margin
from pwse_refine.methods.polytope.stated_bound import stated_bound
from pwse_refine.methods.polytope.too_disturbed import explained
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.prepare.centring import Centred
from pwse_refine.prepare.kernel.bound import outer_polytope
from pwse_refine.prepare.reduction.reduced import Reduction
from pwse_refine.prepare.reduction.restoring import restored
from pwse_refine.search.options import Options
from pwse_refine.search.step import Found, Known, Step

_ALL = 0.999  # of the bound: a polytope with less is not called maximal


def _first_bound(known: Known) -> Found:
    reduction = known.reduction
    centre = known.centred
    options = known.options
    assert reduction and centre
    try:
        first = first_bound(reduction.problem, centre, _facets(options))
    except NoSetError as error:
        raise explained(reduction.original, error, options.facets, reduction.has_window) from None
    stated = first if reduction.is_lossless else _stated(reduction, centre, is_final=first.converged)
    found = _bounded(reduction, centre, first, stated, options.facets)
    found.first_bound = first
    if not (options.seeks("piecewise") and centre.resting):
        return found
    for_fans = within_reach(reduction.problem, centre)
    rows = first.rows
    if for_fans is not centre:
        rows = outer_polytope(for_fans.model, rows & for_fans.limits, centre.symmetric, FIRST_EFFORT.share)
    if why := obstacle(for_fans, rows):
        found.notes.append(f"No partition is refined: {why}.")
    else:
        found.fan_problem = fan_problem_of(reduction.problem, for_fans, rows, options)
    return found


def _final_bound(known: Known) -> Found:
    reduction, centre, first = known.bounded()
    facets = _facets(known.options)
    stated = None
    if reduction.keeps_every_state and not reduction.is_lossless:
        stated = _stated(reduction, centre, is_final=True)
        if stated is not None and not stated.converged:  # the stricter problem's iterates would hardly converge either
            return _bounded(reduction, centre, stated, stated, facets)
    try:
        bound = final_bound(reduction.problem, centre, facets, first)
    except NoSetError as error:
        raise explained(reduction.original, error, facets, reduction.has_window) from None
    return _bounded(reduction, centre, bound, bound if reduction.is_lossless else stated, facets)


def _facets(options: Options) -> int:
    """With none, the viability kernel gives only the bound, and no polytope."""
    return options.facets if options.seeks("polytope") else 0


def _stated(reduction: Reduction, centre: Centred, is_final: bool) -> KernelBound | None:
    with suppress(NumericalError):
        return stated_bound(reduction, centre, is_final)
    return None


def _bounded(reduction: Reduction, centre: Centred, own: KernelBound, stated: KernelBound | None, facets: int) -> Found:
    """`own` is for the reduced problem, and gives the polytope."""
    kept = restored(reduction, own.maximal or own.sliced, facets)
    found = Found({"polytope": kept})
    if stated is None:
        return found
    model = centre.model
    quotient = reduction.quotient
    H = stated.rows.H @ np.linalg.inv(model.W)
    center = quotient.embedding @ (model.center + model.W @ stated.rows.inner_point())
    found.outline = {"H": H @ quotient.M, "h": stated.rows.h + H @ model.center, "center": center}
    found.upper_bound = stated.volume * quotient.unit_volume
    if reduction.is_lossless and kept and kept.proved and own.maximal and _fills(own.maximal, own, centre):
        found.maximal = True
        found.notes.append("The viability kernel converged, so the polytope is the maximal set.")
    return found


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
