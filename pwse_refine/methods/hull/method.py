"""The convex hull of ellipsoids."""

from __future__ import annotations

from pwse_refine.errors import InputError
from pwse_refine.methods.hull.graph_strategy import NodeHullSearch
from pwse_refine.methods.hull.prices import hull_prices
from pwse_refine.methods.hull.results import HullStorage, volumes_by_round
from pwse_refine.methods.hull.strategy import HullSearch
from pwse_refine.problem.problem import Problem
from pwse_refine.search.block import BlockState
from pwse_refine.search.method import Method
from pwse_refine.search.options import MOST_ELLIPSOIDS, Options
from pwse_refine.search.prices import Prices
from pwse_refine.search.stalls import has_stalled
from pwse_refine.search.state import State
from pwse_refine.search.strategy import Strategy


class HullMethod(Method):
    name = "hull"
    place = 4
    filter_rank = 5
    stand_ins = ("polytope", "piecewise", "ellipsoid")
    style = {"edgecolor": "tab:brown", "zorder": 1}
    storage = HullStorage()

    def strategy(self, problem: Problem) -> type[Strategy]:
        return HullSearch if problem.is_plain else NodeHullSearch

    def rounds(self, block: BlockState) -> int:
        return len(volumes_by_round(block)) - 1

    def change(self, state: State, options: Options) -> None:
        held = max((block.sets["hull"].pieces for block in state.blocks if "hull" in block.sets), default=0)
        if options.ellipsoids < held:
            raise InputError(f"ellipsoids: the stored hull already has {held}; start a new run for fewer")

    def prices(self, state: State) -> Prices | None:
        return hull_prices(state)

    def remedies(self, state: State) -> list[str]:
        more = min(MOST_ELLIPSOIDS, 2 * state.options.ellipsoids)
        if more > state.options.ellipsoids and any(has_stalled(volumes_by_round(block)) for block in state.blocks):
            return [f"The hull has stalled. Resume with more ellipsoids (--ellipsoids {more})."]
        return []

    def why_missing(self, state: State) -> str | None:
        if any(block.notes.get("hull") or block.notes.get("no hull") for block in state.blocks):
            return None
        return "In few states, a hull may be sought only with --sets hull."
