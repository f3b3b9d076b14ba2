"""Make a block consistent again after some of its records were lost, so that a resumed run finds them anew."""

from __future__ import annotations

from pwse_refine.methods.piecewise.refinement.preparation import fan_problem_of
from pwse_refine.methods.piecewise.results import FanResults
from pwse_refine.search.block import BlockState
from pwse_refine.search.options import Options

_MADE_BY = {
    "centre": {"first ellipsoid", "centre"},
    "first_bound": {"bound"},
    "graph/centre": {"graph centre", "graph bound", "final bound"},
    "graph/first_bound": {"graph bound", "final bound"},
    "graph/final_bound": {"final bound"},
    "own/ellipsoid": {"first ellipsoid", "centre", "graph centre", "graph bound"},
    "own/polytope": {"first ellipsoid", "centre", "bound", "polytope", "final bound"}
    | {"graph bound", "first polytope", "coarse polytope"},
    "own/implicit": {"implicit"},
}


def mend(block: BlockState, lost: set[str], options: Options) -> BlockState:
    """`lost` holds the roles of the block's damaged records."""
    fans = block.fans
    for role in lost & _MADE_BY.keys():
        block.steps -= _MADE_BY[role]
    if "own/polytope" in lost:
        block.maximal = False
    if "setting" in lost and block.reduction and block.centred and block.first_bound:
        fans.fan_problem = fan_problem_of(block.reduction.problem, block.centred, block.first_bound.rows, options)
    elif "setting" in lost:  # the partitions have no coordinates left
        block.fans = FanResults()
        block.steps.discard("bound")
    if "own/piecewise" in lost and fans.members:  # it is no member until it is proved again, so that it has no rival
        fans.unproved = fans.members[0].solved
        fans.members = []
    if lost and not block.fans.members:
        block.drop_checkpoint("piecewise")
    if lost & {"hull", "own/hull"} or any(role.startswith("checkpoint/hull/") for role in lost):
        block.drop_checkpoint("hull")  # a round needs all its jobs
    return block
