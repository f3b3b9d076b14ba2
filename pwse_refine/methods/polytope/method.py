"""The polytope. Its steps give the upper bound too, so those run whatever kinds are sought."""

from __future__ import annotations

from collections.abc import Sequence

from pwse_refine.methods.polytope.bound_steps import BOUND, EXPLANATION, FINAL_BOUND
from pwse_refine.methods.polytope.graph_steps import GRAPH_STEPS
from pwse_refine.methods.polytope.prices import graph_prices
from pwse_refine.methods.polytope.steps import POLYTOPE
from pwse_refine.problem.problem import Problem
from pwse_refine.search.method import Method
from pwse_refine.search.prices import Prices
from pwse_refine.search.state import State
from pwse_refine.search.step import Step


class PolytopeMethod(Method):
    name = "polytope"
    place = 1
    filter_rank = 0
    takes_many_corners = True
    can_be_maximal = True
    style = {"edgecolor": "#d55e00", "zorder": 3}

    def steps(self, problem: Problem) -> Sequence[Step]:
        return (BOUND, POLYTOPE, FINAL_BOUND, EXPLANATION) if problem.is_plain else (*GRAPH_STEPS, EXPLANATION)

    def prices(self, state: State) -> Prices | None:
        """On a graph, the upper bound is priced."""
        return None if state.problem.is_plain else graph_prices(state)
