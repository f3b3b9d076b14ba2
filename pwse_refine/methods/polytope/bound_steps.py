"""The upper bound: a quick one that the other sets start from, and then a tighter one.

It is always one for the problem as the user stated it. Where the sets are sought for a problem that asks for more, the
two are bounded separately.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NoReturn

import numpy as np

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.errors import NoSetError, NumericalError
from pwse_refine.methods.polytope.bound import final_bound, first_bound
from pwse_refine.methods.polytope.posed import polytope_margin
from pwse_refine.methods.polytope.stated_bound import stated_bound
from pwse_refine.methods.polytope.too_disturbed import explained
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.prepare.bounds import KernelBound
from pwse_refine.prepare.centring import Centred
from pwse_refine.prepare.graph.models import in_user_terms
from pwse_refine.prepare.reduction.lines import unit_volume
from pwse_refine.prepare.reduction.reduced import Reduction
from pwse_refine.prepare.reduction.restoring import restored
from pwse_refine.search.options import Options
from pwse_refine.search.step import Found, Known, Step

MAXIMAL_SHARE = 0.999  # of the bound: a polytope with less is not called maximal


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
    outcome = _bounded(reduction, centre, first, stated, options.facets)
    outcome.first_bound = first
    return outcome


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


def _bounded(
    reduction: Reduction, centre: Centred, bound: KernelBound, stated: KernelBound | None, facets: int
) -> Found:
    """`bound` is for the reduced problem, and gives the polytope."""
    kept = restored(reduction, bound.maximal or bound.sliced, facets)
    outcome = Found({"polytope": kept})
    if stated is None:
        return outcome
    model = centre.model
    quotient = reduction.quotient
    rows = in_user_terms(model, stated.rows)
    center = quotient.embedding @ (model.center + model.W @ stated.rows.inner_point())
    outcome.outline = {"H": rows.H @ quotient.M, "h": rows.h, "center": center}
    outcome.upper_bound = stated.volume * unit_volume(quotient)
    if reduction.is_lossless and kept and kept.proved and bound.maximal and _fills(bound.maximal, bound, centre):
        outcome.maximal = True
        outcome.notes.append("The viability kernel converged, so the polytope is the maximal set.")
    return outcome


def _fills(kept: VerifiedSet, bound: KernelBound, centre: Centred) -> bool:
    """Whether the margin for the proof cost next to nothing. Above five states the volumes are too rough to tell."""
    if centre.model.n > polytopes.MOST_HULL_STATES:
        return (1 - polytope_margin(centre)) ** centre.model.n >= MAXIMAL_SHARE
    return kept.volume >= MAXIMAL_SHARE * bound.volume


def _explain(known: Known) -> NoReturn:
    error = NoSetError(
        "system: no invariant set with an interior was found, within the facets and pieces allowed; "
        f"the maximal set has a volume of at most {known.upper_bound or np.inf:.3g}, and may have no interior"
    )
    raise explained(known.problem, error, known.options.facets)


BOUND = Step(
    "bound",
    "bounding the maximal set",
    _first_bound,
    is_ready=lambda block: bool(block.reduction and block.centred),
    order=2,
    is_essential=True,
    makes=("first_bound", "own/polytope"),
)
FINAL_BOUND = Step(
    "final bound",
    "tightening the bound",
    _final_bound,
    is_wanted=lambda block: block.first_bound is not None and not block.first_bound.converged,
    order=9,
    can_wait=lambda options: not options.seeks("polytope"),
    makes=("own/polytope",),
)
EXPLANATION = Step("explanation", "explaining why there is no set", _explain, is_essential=True, is_last_resort=True)
