"""The work that the coordinator hands out. A job is a pure function of its fields and its context."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol


class Job(Protocol):
    def __call__(self, context: Any, /) -> Any: ...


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
