"""The polytope, where the viability kernel has not given the maximal one."""

from __future__ import annotations

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.methods.polytope.by_cutting import by_cutting, by_hastening
from pwse_refine.methods.polytope.by_gains import by_gains
from pwse_refine.methods.polytope.by_wider_window import by_wider_window
from pwse_refine.prepare.reduction.restoring import restored
from pwse_refine.search.block import BlockState
from pwse_refine.search.step import Found, Known, Step

_NEARLY_ALL = 0.95  # of the bound: a polytope that has this much needs no second method


def _is_wanted(block: BlockState) -> bool:
    first = block.first_bound
    if first is None:
        return True
    if first.maximal:
        return not (first.maximal.proved or (block.centred and block.centred.resting))
    return not (first.sliced and first.sliced.volume >= _NEARLY_ALL * first.volume)


def _polytope(known: Known) -> Found:
    reduction, centre, first = known.bounded()
    facets = known.options.facets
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
    return Found(missing={"polytope": f"There is no polytope: {why}."})


def _preferred(found: list[VerifiedSet | None]) -> VerifiedSet | None:
    return max(filter(None, found), key=lambda kept: kept.rank, default=None)


POLYTOPE = Step(
    "polytope", "finding the polytope", _polytope, _is_wanted, order=4, kind="polytope", makes=("own/polytope",)
)
