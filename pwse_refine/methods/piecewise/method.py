"""The piecewise semi-ellipsoid, on a partition that the search refines."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

from pwse_refine.errors import InputError
from pwse_refine.methods.piecewise.graph.strategy import NodeFanSearch
from pwse_refine.methods.piecewise.mining.advice import partition_prices
from pwse_refine.methods.piecewise.mining.blocks import solved_blocks
from pwse_refine.methods.piecewise.results import fan_results
from pwse_refine.methods.piecewise.setting import SETTING
from pwse_refine.methods.piecewise.storage import FanStorage
from pwse_refine.methods.piecewise.strategy import FanSearch
from pwse_refine.problem.problem import Problem
from pwse_refine.search.block import BlockState
from pwse_refine.search.method import Method
from pwse_refine.search.options import Options
from pwse_refine.search.prices import Prices
from pwse_refine.search.stalls import has_stalled
from pwse_refine.search.state import State
from pwse_refine.search.step import Step
from pwse_refine.search.strategy import Strategy

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PiecewiseMethod(Method):
    name = "piecewise"
    place = 2
    filter_rank = 4
    stand_ins = ("polytope",)
    style = {"facecolor": "#a6cee8", "edgecolor": "#0072b2", "zorder": 0.5}
    storage = FanStorage()

    def steps(self, problem: Problem) -> Sequence[Step]:
        return (SETTING,) if problem.is_plain else ()

    def strategy(self, problem: Problem) -> type[Strategy]:
        return FanSearch if problem.is_plain else NodeFanSearch

    def rounds(self, block: BlockState) -> int:
        return fan_results(block).rounds

    def is_seeded(self, block: BlockState) -> bool:
        return fan_results(block).is_seeded

    def change(self, state: State, options: Options) -> None:
        before = state.options
        if options.pieces < before.pieces:
            if options.pieces < (most := _most_pieces(state)):
                raise InputError(f"pieces: the stored sets already have {most}; start a new run for fewer")
            for block in state.blocks:  # the candidates under way may have too many
                block.checkpoints.pop(self.name, None)
                block.pending.pop(self.name, None)
        if (options.pieces, options.rules) != (before.pieces, before.rules):
            for block in state.blocks:
                fan_results(block).idle_rounds = 0

    def seed_from(self, block: BlockState, similar: BlockState) -> None:
        has_begun = self.is_seeded(block) or self.name in block.checkpoints
        if not has_begun and (fan := fan_results(similar).best_partition):
            fan_results(block).starts = (fan,)

    def prices(self, state: State) -> Prices | None:
        return partition_prices(state)

    def unfinished(self, state: State) -> list[str]:
        is_seeding = any(fans.fan_problem and not fans.is_seeded for fans in map(fan_results, state.blocks))
        return [SETTING.doing] if is_seeding else []

    def remedies(self, state: State) -> list[str]:
        if not any(fans.members and has_stalled(fans.history["volume"]) for fans in map(fan_results, state.blocks)):
            return []
        return [f"The piecewise set has stalled. Resume with more pieces (--pieces {2 * state.options.pieces})."]

    def panels(self, state: State) -> list[Callable[[Axes], None]]:
        """Of the first block that has solved a partition."""
        from pwse_refine.methods.piecewise.plots import draw_partition, draw_progress

        blocks = solved_blocks(state)
        return [partial(draw, block=blocks[0]) for draw in (draw_partition, draw_progress)] if blocks else []


def _most_pieces(state: State) -> int:
    counts = [member.solved.partition.pieces for block in state.blocks for member in fan_results(block).members]
    if not state.problem.is_plain and "piecewise" in state.sets:
        counts.append(state.sets["piecewise"].pieces)
    return max(counts, default=1)
