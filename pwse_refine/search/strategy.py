"""What a search strategy is. The scheduler runs it, and the store saves it, without knowing what it does."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.search.block import BlockState
from pwse_refine.search.checkpoint import Checkpoint
from pwse_refine.search.jobs import Job
from pwse_refine.search.options import Options


@dataclass(frozen=True, eq=False)
class Proposal:
    work: Any  # plain data, from which `Strategy.job` makes the job
    # A long job may let this many later ones have their turn first. One with None has its turn as soon as it ends, so
    # no decision may depend on its result.
    lag: int | None = 0


@dataclass(frozen=True, eq=False)
class Surroundings:
    """What a strategy is given beside its block."""

    options: Options
    rules: Mapping[str, Any]  # by name. They may be the caller's own objects, which no store holds.
    clock: Callable[[], float]  # the seconds of this call. They are for the log, and no decision may depend on them.
    most_rounds: float = math.inf
    tuning: Any = None  # its method's


class Strategy(ABC):
    """It proposes jobs, and observes their results in an order that does not depend on which job ends first.

    It puts what it finds into its block. All else that it must remember goes into its checkpoint: `memory`, and the
    work of its open jobs. These are made of numbers, strings, tuples, arrays, and the dataclasses in `stored_types`.
    """

    version: ClassVar[int] = 1  # of the checkpoint. Raise it when a stored field or its meaning changes.
    stored_types: ClassVar[Mapping[str, type]] = {}  # by the name that is stored, which is not the class's own
    # Whether turns wait until every job that has a turn has ended. The memory then changes, and is stored, less often.
    observes_together: ClassVar[bool] = False

    context: object = None  # what all its jobs share. Each worker receives it once.
    is_sought = True  # if not, it has no jobs

    def __init__(self, block: BlockState, checkpoint: Checkpoint, surroundings: Surroundings) -> None:
        self.block = block
        self.checkpoint = checkpoint
        self.options = surroundings.options
        self.clock = surroundings.clock
        self.most_rounds = surroundings.most_rounds

    @classmethod
    @abstractmethod
    def can_start(cls, block: BlockState, options: Options) -> bool:
        """Whether the steps that it builds on are done."""

    @property
    @abstractmethod
    def rounds(self) -> int:
        """How many are done, not counting round 0. It is -1 until that has ended."""

    @property
    @abstractmethod
    def finished(self) -> str | None:
        """Why there is nothing left to try, if that is so."""

    @abstractmethod
    def propose(self) -> Sequence[Proposal]:
        """New work. It is asked again until it has none. Chance must come from the seed and `checkpoint.planned`."""

    @abstractmethod
    def job(self, work: Any) -> Job:
        """A pure function of the work and the context."""

    @abstractmethod
    def observe(self, work: Any, result: Any) -> Sequence[Proposal]:
        """Take in a job's result, or its `Failure`. Returns the work that continues it."""

    @property
    def is_running(self) -> bool:
        return self.is_sought and not self.finished and self.rounds < self.most_rounds

    @property
    def share(self) -> float:
        """Its claim on the workers' time, relative to the other strategies. It never changes what is found."""
        return 1.0

    def use_for(self, workers: int) -> str | None:
        """If it cannot keep so many workers busy, the option of `resume` that would let it."""
        return None

    def end_turn(self) -> None:  # noqa: B027 (most strategies need none)
        """Called after each result, and when no job is open."""

    def proved_in(self, result: Any) -> VerifiedSet | None:
        """A set in a result that still waits for its turn. A run that stops meanwhile returns it all the same."""
        return None

    def start_again(self, memory: Any) -> None:
        """Give up the open jobs. Call it only from `__init__`."""
        self.checkpoint.slots.clear()
        self.checkpoint.memory = memory

    @property
    def open_work(self) -> list[Any]:
        """In the order of their turns."""
        return [slot.work for slot in self.checkpoint.slots]
