"""The step that works out all that stays fixed while partitions are refined."""

from __future__ import annotations

from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.refinement.preparation import (
    fan_problem_of,
    obstacle,
    why_out_of_reach,
    within_reach,
)
from pwse_refine.methods.piecewise.results import fan_results
from pwse_refine.methods.polytope.bound import FIRST_EFFORT
from pwse_refine.methods.polytope.bound_steps import BOUND
from pwse_refine.prepare.kernel.bound import outer_polytope
from pwse_refine.search.block import BlockState
from pwse_refine.search.packing import as_stored
from pwse_refine.search.step import Found, Known, Step, has_bound


def setting(known: Known) -> Found:
    reduction, centre, first = known.bounded()
    if not centre.resting:
        return Found()
    for_fans = within_reach(reduction.problem, centre)
    rows = first.rows
    if for_fans is not centre:
        rows = outer_polytope(for_fans.model, rows & for_fans.limits, centre.symmetric, FIRST_EFFORT.share)
    if why := why_out_of_reach(for_fans.model) or obstacle(for_fans, rows):
        return Found(notes=[f"No partition is refined: {why}."])
    return Found(results=fan_problem_of(reduction.problem, for_fans, rows, known.options))


def keep_setting(block: BlockState, fan_problem: FanProblem) -> None:
    assert block.reduction is not None
    fan_results(block).fan_problem = as_stored(fan_problem, block.reduction.problem)


def _is_wanted(block: BlockState) -> bool:
    fans = fan_results(block)
    has_no_bound = BOUND.name in block.steps and not has_bound(block)
    return fans.fan_problem is None and not fans.is_seeded and not has_no_bound


SETTING = Step(
    "setting",
    "seeding the partition",
    setting,
    _is_wanted,
    order=2,
    kind="piecewise",
    is_essential=True,
    keep=keep_setting,
)
