"""The steps for a problem with a graph: the upper bound, and the polytopes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from pwse_refine.certify.verified import VerifiedSet, verified_nodes
from pwse_refine.methods.polytope.bound_steps import FINAL_BOUND
from pwse_refine.methods.polytope.on_graph import NodePolytopes, Polytopes
from pwse_refine.methods.polytope.steps import POLYTOPE
from pwse_refine.methods.polytope.without_rules import common_polytope
from pwse_refine.prepare.bounds import GraphBound, GraphResults
from pwse_refine.prepare.graph.models import GraphProblem
from pwse_refine.problem.relaxation import asks_for_more, relaxed
from pwse_refine.search.block import BlockState
from pwse_refine.search.step import Found, Known, Step

_COARSE_FACETS = 250  # of a polytope that gives an early answer
_NEARLY_ALL = 0.995  # of the bound


def _ways(known: Known) -> tuple[GraphResults, Polytopes]:
    assert known.graph is not None
    return known.graph, Polytopes(GraphProblem.of(known.problem), known.graph.centred)


def _stated_ways(known: Known) -> Polytopes:
    assert known.graph is not None
    return Polytopes(GraphProblem.of(relaxed(known.problem)), known.graph.centred)


def _first_bound(known: Known) -> Found:
    results, ways = _ways(known)
    bound = ways.first_bound()
    stated = _stated_ways(known).first_bound() if asks_for_more(known.problem) else bound
    return _bounded(known, ways, bound, stated, GraphResults(results.centred, first_bound=bound))


def _final_bound(known: Known) -> Found:
    results, ways = _ways(known)
    assert results.first_bound is not None
    bound = ways.final_bound(results.first_bound)
    stated = bound
    if asks_for_more(known.problem):
        stated_ways = _stated_ways(known)
        stated = stated_ways.final_bound(stated_ways.first_bound())
    return _bounded(known, ways, bound, stated, GraphResults(results.centred, results.first_bound, bound))


def _bounded(known: Known, ways: Polytopes, bound: GraphBound, stated: GraphBound, results: GraphResults) -> Found:
    """`stated` is for the problem as the user stated it, which may ask for less."""
    found = Found(graph=results)
    if stated.is_whole:
        found.upper_bound = stated.volume
    else:
        found.notes.append("The limits leave a side open, so the sets are sought in a wide box, with no upper bound.")
    if bound.converged and known.options.seeks("polytope"):
        kept = _largest(known, [ways.maximal(bound, known.options.facets)])
        found.sets["polytope"] = kept
        found.maximal = kept is not None and stated is bound and bound.is_whole and kept.volume > 0.999 * bound.volume
        found.notes += ["The viability kernel converged, so the polytopes are the maximal sets."] * found.maximal
    return found


def _by_gains(known: Known) -> Found:
    return Found({"polytope": _largest(known, [_ways(known)[1].by_gains(known.options.facets)])})


def _by_cutting(is_coarse: bool, known: Known) -> Found:
    results, ways = _ways(known)
    assert results.first_bound is not None
    facets = known.options.facets
    if is_coarse and facets < 2 * _COARSE_FACETS:
        return Found()
    found = ways.by_cutting(_COARSE_FACETS if is_coarse else facets, _NEARLY_ALL * results.first_bound.volume)
    kept = _largest(known, found)
    if kept is None and not is_coarse and (common := common_polytope(known.problem, facets)):
        kept = verified_nodes(known.problem, [common.load()] * known.problem.graph.count, common.volume)
    if kept is None and not is_coarse:
        return Found(missing={"polytope": f"There is no polytope: the search found none within {facets} facets."})
    return Found({"polytope": kept})


def _largest(known: Known, found: Sequence[NodePolytopes | None]) -> VerifiedSet | None:
    ranked = sorted(filter(None, found), key=lambda own: -own.volume)
    return next(filter(None, (verified_nodes(known.problem, own.sets, own.volume) for own in ranked)), None)


def _has_bound(block: BlockState) -> bool:
    return block.graph is not None and block.graph.first_bound is not None


def _has_not_converged(block: BlockState) -> bool:
    return not (block.graph and block.graph.first_bound and block.graph.first_bound.converged)


def _may_gain(block: BlockState) -> bool:
    return _has_not_converged(block) or not block.maximal


GRAPH_BOUND = Step(
    "graph bound",
    "bounding the maximal sets",
    _first_bound,
    is_ready=lambda block: block.graph is not None,
    order=2,
    is_essential=True,
    makes=("graph/centre", "graph/first_bound", "own/ellipsoid", "own/polytope"),
)
_POLYTOPE = replace(POLYTOPE, run=partial(_by_cutting, False), is_wanted=_may_gain, is_ready=_has_bound, order=5)
GRAPH_STEPS = [
    GRAPH_BOUND,
    replace(_POLYTOPE, name="first polytope", run=_by_gains, order=3),
    replace(_POLYTOPE, name="coarse polytope", run=partial(_by_cutting, True), order=4),
    _POLYTOPE,
    replace(
        FINAL_BOUND,
        run=_final_bound,
        is_wanted=_has_not_converged,
        is_ready=_has_bound,
        makes=("graph/centre", "graph/first_bound", "graph/final_bound", "own/polytope"),
    ),
]
