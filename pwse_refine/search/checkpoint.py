"""Where a strategy stands: its open jobs, and its memory. Results are kept apart from this, in the block."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, eq=False)
class Slot:
    """One open job."""

    number: int  # in the order of planning
    lag: int | None
    work: Any
    result: Any = None  # once the job is done, until its turn comes

    @property
    def turn(self) -> tuple[float, int]:
        return (math.inf if self.lag is None else self.number + self.lag), self.number


@dataclass(eq=False)
class Checkpoint:
    slots: list[Slot] = field(default_factory=list)  # in the order of their turns
    planned: int = 0  # jobs so far, which is the number of the next one
    memory: Any = None  # the strategy's own. It is replaced, and never changed in place.
