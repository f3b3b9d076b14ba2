"""The steps for a problem with a graph: the upper bound, and the polytopes."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from pwse_refine.certify.verified import VerifiedSet, verified_nodes
from pwse_refine.methods.polytope.bound_steps import FINAL_BOUND, MAXIMAL_SHARE
from pwse_refine.methods.polytope.by_cutting import by_cutting
from pwse_refine.methods.polytope.by_gains import by_given_gains
from pwse_refine.methods.polytope.graph_bound import graph_bound, rows_of
from pwse_refine.methods.polytope.maximal import maximal_polytopes
from pwse_refine.methods.polytope.posed import PolytopeProblem
from pwse_refine.methods.polytope.steps import POLYTOPE, no_polytope
from pwse_refine.methods.polytope.without_rules import common_polytope
from pwse_refine.prepare.bounds import GraphResults
from pwse_refine.prepare.kernel.iterates import work_on_graph
from pwse_refine.problem.relaxation import asks_for_more, relaxed
from pwse_refine.search.block import BlockState
from pwse_refine.search.step import Found, Known, Step

_COARSE_FACETS = 250  # of a polytope that gives an early answer
_NEARLY_ALL = 0.995  # of the bound


def _posed(known: Known) -> tuple[GraphResults, PolytopeProblem]:
    assert known.graph is not None
    return known.graph, PolytopeProblem.on_graph(known.problem, known.graph.centred)


def _bound(is_final: bool, known: Known) -> Found:
    results, posed = _posed(known)
    walls = results.centred.frames.walls
    bound = graph_bound(posed, walls, results.first_bound if is_final else None)
    stated = bound
    if asks_for_more(known.problem):
        as_stated = PolytopeProblem.on_graph(relaxed(known.problem), results.centred)
        stated = graph_bound(as_stated, walls)
        if is_final:
            stated = graph_bound(as_stated, walls, stated)
    results = replace(results, final_bound=bound) if is_final else GraphResults(results.centred, first_bound=bound)
    outcome = Found(graph=results)
    if stated.is_whole:
        outcome.upper_bound = stated.volume
    else:
        outcome.notes.append("The limits leave a side open, so the sets are sought in a wide box, with no upper bound.")
    if bound.converged and known.options.seeks("polytope"):
        # This iteration begins at the limits, and the final bound's went on from the first.
        work = 2 * work_on_graph(posed.plant.graph)
        kept = maximal_polytopes(posed, rows_of(posed, bound), known.options.facets, work)
        outcome.sets["polytope"] = kept
        if kept and stated is bound and bound.is_whole and kept.volume > MAXIMAL_SHARE * bound.volume:
            outcome.maximal = True
            outcome.notes.append("The viability kernel converged, so the polytopes are the maximal sets.")
    return outcome


def _by_gains(known: Known) -> Found:
    results, posed = _posed(known)
    gains = results.centred.gains
    return Found({"polytope": None if gains is None else by_given_gains(posed, gains, known.options.facets)})


def _by_cutting(known: Known, facets: int) -> VerifiedSet | None:
    results, posed = _posed(known)
    assert results.first_bound is not None
    return by_cutting(posed, facets, _NEARLY_ALL * results.first_bound.volume)


def _coarse_polytope(known: Known) -> Found:
    if known.options.facets < 2 * _COARSE_FACETS:
        return Found()
    return Found({"polytope": _by_cutting(known, _COARSE_FACETS)})


def _polytope(known: Known) -> Found:
    facets = known.options.facets
    kept = _by_cutting(known, facets)
    if kept is None and (common := common_polytope(known.problem, facets)):
        kept = verified_nodes(known.problem, [common.load()] * known.problem.graph.count, common.volume)
    return Found({"polytope": kept}) if kept else no_polytope(facets)


def _has_bound(block: BlockState) -> bool:
    return block.graph is not None and block.graph.first_bound is not None


def _has_not_converged(block: BlockState) -> bool:
    return not (block.graph and block.graph.first_bound and block.graph.first_bound.converged)


def _may_gain(block: BlockState) -> bool:
    return _has_not_converged(block) or not block.maximal


GRAPH_BOUND = Step(
    "graph bound",
    "bounding the maximal sets",
    partial(_bound, False),
    is_ready=lambda block: block.graph is not None,
    order=2,
    is_essential=True,
    makes=("graph/centre", "graph/first_bound", "own/ellipsoid", "own/polytope"),
)
_POLYTOPE = replace(POLYTOPE, run=_polytope, is_wanted=_may_gain, is_ready=_has_bound, order=5)
GRAPH_STEPS = [
    GRAPH_BOUND,
    replace(_POLYTOPE, name="first polytope", run=_by_gains, order=3),
    replace(_POLYTOPE, name="coarse polytope", run=_coarse_polytope, order=4),
    _POLYTOPE,
    replace(
        FINAL_BOUND,
        run=partial(_bound, True),
        is_wanted=_has_not_converged,
        is_ready=_has_bound,
        makes=("graph/centre", "graph/first_bound", "graph/final_bound", "own/polytope"),
    ),
]
