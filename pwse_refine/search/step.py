"""What a step is, what it is given, and what it returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.polytope.bound import KernelBound
from pwse_refine.numerics.arrays import Array
from pwse_refine.prepare.centring import Centred
from pwse_refine.prepare.reduction.reduced import Reduction
from pwse_refine.problem.problem import Problem
from pwse_refine.search.block import BlockState
from pwse_refine.search.graph_results import GraphResults
from pwse_refine.search.options import Options


@dataclass(frozen=True, eq=False)
class Known:
    """What a step may build on. `options.facets` is this block's share."""

    problem: Problem
    options: Options
    reduction: Reduction | None
    centred: Centred | None
    first_bound: KernelBound | None
    upper_bound: float | None
    graph: GraphResults | None

    @staticmethod
    def of(block: BlockState, options: Options) -> Known:
        return Known(
            block.problem, options, block.reduction, block.centred, block.first_bound, block.upper_bound, block.graph
        )

    def bounded(self) -> tuple[Reduction, Centred, KernelBound]:
        """For the steps that wait for the first bound."""
        assert self.reduction and self.centred and self.first_bound
        return self.reduction, self.centred, self.first_bound


@dataclass(eq=False)
class Found:
    sets: dict[str, VerifiedSet | None] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    reduction: Reduction | None = None
    centred: Centred | None = None
    first_bound: KernelBound | None = None
    fan_problem: FanProblem | None = None
    upper_bound: float | None = None
    outline: dict[str, Array] = field(default_factory=dict)
    maximal: bool = False
    graph: GraphResults | None = None


def has_bound(block: BlockState) -> bool:
    return bool(block.reduction and block.centred and block.first_bound)


@dataclass(frozen=True, eq=False)
class Step:
    name: str  # as it is stored
    doing: str  # for messages
    run: Callable[[Known], Found]
    is_wanted: Callable[[BlockState], bool] = lambda _: True  # as far as the block can tell yet
    is_ready: Callable[[BlockState], bool] = has_bound
    order: int = 5  # among those that are ready, the lowest goes first
    kind: str = "ellipsoid"  # it runs only if this kind is sought, as the ellipsoid always is
    is_essential: bool = False  # whether its failure ends a run that has no set
