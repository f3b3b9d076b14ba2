"""What a method is. The coordinator, the store and the reports know methods only by this interface."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.problem import Problem
from pwse_refine.search.block import BlockState
from pwse_refine.search.options import Options
from pwse_refine.search.prices import Prices
from pwse_refine.search.records import Record, Source, Stored
from pwse_refine.search.step import Step
from pwse_refine.search.strategy import Strategy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pwse_refine.search.state import State


class Storage:
    """How a method's results are stored. Its roles and keys are a permanent format. By default there are none."""

    def sources(self, block: BlockState) -> dict[str, Source]:
        """Its records of a block, by role."""
        return {}

    def values(self, block: BlockState) -> dict[str, Any]:
        """What it keeps of a block as plain JSON."""
        return {}

    def restore(self, block: BlockState, stored: Stored, options: Options) -> None:
        """Put both back. Where records are lost, leave the block so that a resumed run finds them again."""

    def sources_of_split_run(self, state: State) -> dict[str, Source]:
        """Its records that belong to no single block."""
        return {}

    def restore_split_run(self, state: State, stored: Stored) -> None:
        """Put those back."""

    def summary(self, state: State) -> dict[str, Any]:
        """Its keys in `status --json`."""
        return {}

    def plain_results(self, state: State) -> dict[str, Record]:
        """Its groups of plain arrays, for the user's own tools."""
        return {}


class Method:
    """One way to a kind of set. A subclass overrides what it has, and `methods/registry.py` imports it."""

    name: ClassVar[str]  # of its kind of set, and of its folder
    place: ClassVar[int] = 9  # in lists. `mine` takes the first method that has prices.
    filter_rank: ClassVar[int] = 9  # of two sets that are equally large, the one with the lower rank is recommended
    takes_many_corners: ClassVar[bool] = False  # whether its filter does without a list of the disturbance's corners
    can_be_maximal: ClassVar[bool] = False  # whether a step may find its set to be the maximal one
    stand_ins: ClassVar[tuple[str, ...]] = ()  # the kinds that a block with no such set may give to a product
    style: ClassVar[Mapping[str, Any]] = {"edgecolor": "0.3"}  # of its outline in a figure
    storage: ClassVar[Storage] = Storage()

    def __init__(self, tuning: Any = None) -> None:
        self.tuning = tuning  # a frozen record, which its strategy gets. None stands for the defaults.

    # Its search.

    def steps(self, problem: Problem) -> Sequence[Step]:
        """The jobs that run once for a block."""
        return ()

    def strategy(self, problem: Problem) -> type[Strategy] | None:
        """The search that goes on round after round."""
        return None

    def rounds(self, block: BlockState) -> int:
        """How many its stored results cover, not counting round 0."""
        return 0

    def is_seeded(self, block: BlockState) -> bool:
        """While this is false for some method, the searches have the workers before the other steps do."""
        return True

    def change(self, state: State, options: Options) -> None:
        """Prepare a resumed run for new options. It raises an `InputError` if its results do not fit them."""

    def seed_from(self, block: BlockState, similar: BlockState) -> None:
        """Take a first guess from the results for a similar problem."""

    def product(self, problem: Problem, factors: Sequence[tuple[Array, VerifiedSet]]) -> VerifiedSet:
        """One set from those of the blocks, each with its states."""
        return VerifiedSet.product(problem, factors)

    # What it tells the user.

    def prices(self, state: State) -> Prices | None:
        return None

    def unfinished(self, state: State) -> list[str]:
        """What its strategy has yet to do before it has a first set."""
        return []

    def remedies(self, state: State) -> list[str]:
        """What would let its set grow again, if it has stalled."""
        return []

    def why_missing(self, state: State) -> str | None:
        """Why the run has no such set, where its notes do not say."""
        return None

    def panels(self, state: State) -> list[Callable[[Axes], None]]:
        """What it draws beside the sets."""
        return []
