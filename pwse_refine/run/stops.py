"""Why a search has stopped."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto


class Status(Enum):
    FINISHED = auto()  # the rounds are done, or there is nothing left to try
    OUT_OF_TIME = auto()
    INTERRUPTED = auto()
    HEAD_LOST = auto()


@dataclass(frozen=True)
class Stop:
    status: Status
    reason: str  # for people

    @property
    def is_premature(self) -> bool:
        """Whether the search has not had the time or the rounds that it was given."""
        return self.status in (Status.INTERRUPTED, Status.HEAD_LOST)

    def __str__(self) -> str:
        return f"Stopped because {self.reason}."


OUT_OF_TIME = Stop(Status.OUT_OF_TIME, "the time limit is reached")
INTERRUPTED = Stop(Status.INTERRUPTED, "it was interrupted")
HEAD_LOST = Stop(Status.HEAD_LOST, "the cluster's head was lost")
