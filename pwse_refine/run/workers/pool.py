"""What every pool of workers promises, and how a worker runs one job."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pwse_refine.errors import InputError, NoSetError
from pwse_refine.numerics.deadline import Deadline, OutOfTime
from pwse_refine.search.jobs import Failure, Job


@dataclass
class Patience:
    """How long a job may run before it counts as hung. It grows with the slowest job that did end."""

    least_seconds: float = 300.0
    slowest: float = 0.0
    factor: float = 10.0  # times the slowest

    @property
    def seconds(self) -> float:
        return max(self.least_seconds, self.factor * self.slowest)

    def saw(self, seconds: float) -> None:
        self.slowest = max(self.slowest, seconds)

    def hung(self) -> Failure:
        return Failure(f"it was still running after {self.seconds:.0f} s", given_up=True)


class HeadLost(Exception):
    """The pool can run no more jobs."""


class Pool(ABC):
    @property
    @abstractmethod
    def size(self) -> int:
        """The workers that are running now."""

    @property
    @abstractmethod
    def free(self) -> int:
        """How many more jobs it can start at once."""

    @abstractmethod
    def submit(self, key: Hashable, job: Job, context: object = None) -> None:
        """A worker that has had the same context lately does not get it again."""

    @abstractmethod
    def collect(self, seconds: float) -> list[tuple[Any, Any]]:
        """The key of each job that has ended, with its result, its `Failure`, or the error that must stop the run.

        It waits at most that long for the first.
        """

    @abstractmethod
    def close(self) -> None:
        """End every process that the pool started, and no other."""


def execute(job: Job, context: object, deadline: Deadline) -> Any:
    """The job's result, a `Failure`, or the error that must stop the run."""
    try:
        with deadline.enforced(), np.errstate(all="ignore"):
            return job(context)
    except (InputError, NoSetError) as error:
        return error
    except OutOfTime:
        return Failure("it ran out of time", given_up=True)
    except MemoryError:
        return Failure("it ran out of memory", given_up=True)
    except BaseException as error:  # a Rust panic is not an Exception, and one bad candidate must not end a long run
        if isinstance(error, KeyboardInterrupt | SystemExit):
            raise
        return Failure(f"{type(error).__name__}: {error}")
