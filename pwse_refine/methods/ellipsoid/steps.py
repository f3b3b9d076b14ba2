"""Reduce the problem, find a first ellipsoid, and then the centre with the largest one."""

from __future__ import annotations

from dataclasses import replace

from pwse_refine.certify.verified import verified_nodes
from pwse_refine.errors import NoSetError
from pwse_refine.methods.ellipsoid.by_lqr import first_ellipsoid
from pwse_refine.methods.polytope.too_disturbed import explained
from pwse_refine.methods.polytope.without_equilibrium import maximal_without_equilibrium
from pwse_refine.prepare.bounds import GraphResults
from pwse_refine.prepare.centring import centred
from pwse_refine.prepare.diagnosis import NoEquilibrium
from pwse_refine.prepare.graph.centring import centred_graph, ellipsoids
from pwse_refine.prepare.graph.models import GraphProblem
from pwse_refine.prepare.reduction.reduced import Reduction
from pwse_refine.prepare.reduction.restoring import everything, restored
from pwse_refine.prepare.step_choice import reduction_for
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.relaxation import asks_for_more
from pwse_refine.search.block import CENTRE_STEP
from pwse_refine.search.step import Found, Known, Step


def _first_ellipsoid(known: Known) -> Found:
    try:
        reduction = known.reduction or reduction_for(known.problem)
    except NoSetError:
        return Found()  # the next step says why
    kept = None if reduction.is_everything else restored(reduction, first_ellipsoid(reduction.problem))
    return Found({"ellipsoid": kept}, reduction=reduction)


def _centre(known: Known) -> Found:
    problem = known.problem
    options = known.options
    reduction = known.reduction
    try:
        reduction = reduction or reduction_for(problem)
        if reduction.is_everything:
            note = "No limit ever sees the state, so every state is safe."
            return Found({"polytope": everything(reduction)}, [note], reduction, upper_bound=1.0, maximal=True)
        centre = centred(reduction.problem)
    except NoEquilibrium as error:
        return _without_centre(problem, error, options.facets, "The limits hold no equilibrium", has_window=False)
    except NoSetError as error:
        if reduction and reduction.has_window:
            return _without_centre(problem, error, options.facets, "No bounded set was found", has_window=True)
        raise explained(problem, error, options.facets) from None
    kept = restored(reduction, centre.ellipsoid)
    return Found(
        {"ellipsoid": kept, "piecewise": kept if options.seeks("piecewise") else None},
        _euler_notes(reduction),
        reduction,
        centre,
        missing={"ellipsoid": " ".join(centre.notes)} if centre.notes else {},
    )


def _euler_notes(reduction: Reduction) -> list[str]:
    if reduction.euler is None:
        return []
    return [f"The sets are invariant in continuous time, by way of an Euler step of {reduction.euler.length:.3g}."]


def _without_centre(problem: Problem, error: NoSetError, facets: int, why: str, has_window: bool) -> Found:
    """There may still be an unbounded set."""
    if problem.continuous or (maximal := maximal_without_equilibrium(problem, facets)) is None:
        raise explained(problem, error, facets, has_window) from None
    kept, window = maximal
    reduction = replace(Reduction.none(problem), window=window)
    note = f"{why}, so the only set is the polytope at which the viability kernel converged."
    if asks_for_more(problem):
        return Found({"polytope": kept}, [note], reduction)
    return Found({"polytope": kept}, [note], reduction, upper_bound=kept.volume, maximal=bool(kept.proved))


def _graph_centre(known: Known) -> Found:
    posed = GraphProblem.of(known.problem)
    centred = centred_graph(posed)
    kept = None if centred.gains is None else verified_nodes(known.problem, ellipsoids(posed, centred))
    notes = [f"Each of the {posed.graph.count} nodes has its own set. Volumes are means over the nodes."]
    missing = {}
    if kept is None:
        why = "the search found none that are invariant" if centred.gains is None else "those found could not be proved"
        missing["ellipsoid"] = f"There is no ellipsoid: {why}."
    sets = {"ellipsoid": kept, "piecewise": kept if known.options.seeks("piecewise") else None}
    return Found(sets, notes, graph=GraphResults(centred), missing=missing)


_MADE = ("centre", "own/ellipsoid", "own/polytope")
FIRST_ELLIPSOID = Step(
    "first ellipsoid",
    "finding a first ellipsoid",
    _first_ellipsoid,
    is_wanted=lambda block: CENTRE.name not in block.steps,
    is_ready=lambda _: True,
    order=0,
    makes=_MADE,
)
CENTRE: Step = Step(
    CENTRE_STEP,
    "centring the problem",
    _centre,
    is_ready=lambda block: FIRST_ELLIPSOID.name in block.steps,
    order=1,
    is_essential=True,
    makes=_MADE,
)
GRAPH_CENTRE = Step(
    "graph centre",
    CENTRE.doing,
    _graph_centre,
    is_ready=lambda _: True,
    order=1,
    is_essential=True,
    makes=("graph/centre", "own/ellipsoid"),
)
