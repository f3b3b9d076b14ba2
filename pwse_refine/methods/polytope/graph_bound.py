"""The upper bound on a graph. It has no horizon to fall back on, so it is the iterates, with their vertices cut."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.methods.polytope.by_cutting import as_halfspaces
from pwse_refine.methods.polytope.posed import PolytopeProblem, mean_volume
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.numerics.solvers.lp import LinearProgram
from pwse_refine.prepare.bounds import GraphBound
from pwse_refine.prepare.graph.models import in_model_terms, in_user_terms
from pwse_refine.prepare.kernel.bound import cut_to_bound
from pwse_refine.prepare.kernel.iterates import iterated, needing_an_interior, work_on_graph
from pwse_refine.problem.model import Model

_CLEAR = 0.999  # of the way to a wall


@dataclass(frozen=True)
class GraphEffort:
    """For each node. There may be a thousand, so vertices are cut with a single slack."""

    iterate_facets: int
    cut_facets: int
    cutting_work: float
    slacks_in_a_step: float  # the slack is the plant's relative step over this, ...
    largest_slack: float = 0.05  # ... or this


FIRST_EFFORT = GraphEffort(iterate_facets=150, cut_facets=600, cutting_work=4.5e7, slacks_in_a_step=8)
FULL_EFFORT = GraphEffort(iterate_facets=500, cut_facets=6000, cutting_work=4.5e8, slacks_in_a_step=60)


def graph_bound(posed: PolytopeProblem, walls: Halfspaces, first: GraphBound | None = None) -> GraphBound:
    """A quick one, or a tighter one than the `first`. The `walls` of the window are in the user's coordinates."""
    plant = posed.plant
    effort = FIRST_EFFORT if first is None else FULL_EFFORT
    start = posed.limits if first is None else rows_of(posed, first)
    with needing_an_interior():
        start = [polytope.irredundant() for polytope in start]
        rows, converged = iterated(plant, start, effort.iterate_facets, work_on_graph(plant.graph))
        holds_origin = not np.any([polytope.inner_point() for polytope in rows])
    if not converged and posed.has_few_states and holds_origin:
        F = [polytope.around(np.zeros(plant.n)) for polytope in rows]
        slack = min(effort.largest_slack, posed.step / effort.slacks_in_a_step)
        F = cut_to_bound(plant, F, posed.symmetric, [slack], effort.cut_facets, effort.cutting_work)
        rows = list(map(as_halfspaces, F))
    is_whole = all(_is_clear_of(walls, model, polytope) for model, polytope in zip(plant.models, rows, strict=True))
    return GraphBound(tuple(map(in_user_terms, plant.models, rows)), mean_volume(plant, rows), converged, is_whole)


def rows_of(posed: PolytopeProblem, bound: GraphBound) -> list[Halfspaces]:
    """In the models' coordinates."""
    return list(map(in_model_terms, posed.plant.models, bound.rows))


def _is_clear_of(walls: Halfspaces, model: Model, polytope: Halfspaces) -> bool:
    if not len(walls):
        return True
    walls = in_model_terms(model, walls)
    program = LinearProgram(polytope.H, polytope.h)
    return all(program.maximum(row) <= _CLEAR * offset for row, offset in zip(walls.H, walls.h, strict=True))
