"""What every pool of workers promises, and how a worker runs one job."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pwse_refine.deadline import Deadline, OutOfTime
from pwse_refine.errors import InputError, NoSetError
from pwse_refine.search.jobs import Failure, Job


@dataclass
class Patience:
    """How long a job may run before it counts as hung. It grows with the slowest job that did end."""

    least_seconds: float = 300.0
    slowest: float = 0.0

    @property
    def seconds(self) -> float:
        return max(self.least_seconds, 10 * self.slowest)

    def saw(self, seconds: float) -> None:
        self.slowest = max(self.slowest, seconds)

    def hung(self) -> Failure:
        return Failure(f"it was still running after {self.seconds:.0f} s", given_up=True)


class Pool(ABC):
    @abstractmethod
    def run(self, jobs: Sequence[Job], setting: object, deadline: Deadline) -> Iterator[tuple[int, Any]]:
        """Yield each job's index and its result or `Failure`, once, in any order.

        Raises `OutOfTime` promptly when the deadline passes. A job's `InputError` or `NoSetError` is raised here.
        """

    @abstractmethod
    def close(self) -> None:
        """End every process that the pool started, and no other."""


def execute(job: Job, setting: object, deadline: Deadline) -> Any:
    """The job's result, a `Failure`, or the error that must stop the run."""
    try:
        with deadline.enforced(), np.errstate(all="ignore"):
            return job(setting)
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


def delivered(result: Any) -> Any:
    if isinstance(result, Exception):
        raise result
    return result
