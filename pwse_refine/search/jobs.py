"""The work that the coordinator hands out. A job is a pure function of its fields and its context."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable


class Job(Protocol):
    def __call__(self, context: Any, /) -> Any: ...


@runtime_checkable
class Divisible(Protocol):
    """A job whose parts can run at once. Its result is the same whether or not they do."""

    def parts(self, workers: int) -> list[Job]:
        """None if it is not worth dividing."""

    def given(self, results: list[Any]) -> Job:
        """The rest of the job. A result may be a `Failure`."""


def is_divisible(job: Job) -> bool:
    return isinstance(job, Divisible) and bool(job.parts(2))


@dataclass(frozen=True)
class Failure:
    """What a job that gave no result returns instead."""

    reason: str
    given_up: bool = False


@dataclass(frozen=True, eq=False)
class Call:
    """A job that needs no context."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()

    def __call__(self, context: None) -> Any:
        return self.function(*self.arguments)
