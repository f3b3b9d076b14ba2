"""What a step is, what it is given, and what it returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.numerics.arrays import Array
from pwse_refine.prepare.bounds import GraphResults, KernelBound
from pwse_refine.prepare.centring import Centred
from pwse_refine.prepare.reduction.reduced import Reduction
from pwse_refine.problem.problem import Problem
from pwse_refine.search.block import BlockState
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
    upper_bound: float | None = None
    outline: dict[str, Array] = field(default_factory=dict)
    maximal: bool = False  # whether its set is the maximal set
    graph: GraphResults | None = None
    missing: dict[str, str] = field(default_factory=dict)  # for a kind of set, why there is none
    results: Any = None  # for the step's own `keep`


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
    kind: str | None = None  # if there is one, the step runs only where this kind is sought
    is_essential: bool = False  # whether the searches wait for it. Its failure ends a run that has no set.
    is_last_resort: bool = False  # whether it runs only where all else has ended with no set
    can_wait: Callable[[Options], bool] = lambda _: False  # whether the searches should get a long head start
    makes: tuple[str, ...] = ()  # roles in the store. If one of these records is lost, the step runs again.
    keep: Callable[[BlockState, Any], None] | None = None  # puts `Found.results` into the block
