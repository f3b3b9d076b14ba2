"""The polytope, where the viability kernel has not given the maximal one."""

from __future__ import annotations

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.methods.polytope.by_cutting import by_cutting
from pwse_refine.methods.polytope.by_gains import by_gains
from pwse_refine.methods.polytope.by_hastening import by_hastening
from pwse_refine.methods.polytope.by_wider_window import by_wider_window
from pwse_refine.methods.polytope.posed import PolytopeProblem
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
    cut = by_cutting(PolytopeProblem.of(reduction.problem, centre), facets)
    candidates = [cut]
    if cut is None or not cut.proved or cut.volume < _NEARLY_ALL * first.volume:
        candidates.append(by_gains(reduction.problem, centre, facets))
    if not (centre.resting and centre.margin and any(candidates)) and first.sliced is None:
        candidates.append(by_hastening(reduction.problem, centre, facets))
    best = _preferred([*candidates, first.sliced])
    if kept := by_wider_window(reduction, centre, facets, restored(reduction, best, facets)):
        return Found({"polytope": kept})
    if centre.resting and not centre.margin:
        remark = "; a mode that no input reaches does not decay, and if it turns the state, only round sets fit it"
        return no_polytope(facets, remark)
    return no_polytope(facets)


def no_polytope(facets: int, remark: str = "") -> Found:
    return Found(missing={"polytope": f"There is no polytope: the search found none within {facets} facets{remark}."})


def _preferred(candidates: list[VerifiedSet | None]) -> VerifiedSet | None:
    return max(filter(None, candidates), key=lambda kept: kept.rank, default=None)


POLYTOPE = Step(
    "polytope", "finding the polytope", _polytope, _is_wanted, order=4, kind="polytope", makes=("own/polytope",)
)
