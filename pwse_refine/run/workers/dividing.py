"""Workers that would be idle help with a long job."""

from __future__ import annotations

from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from pwse_refine.run.workers.pool import Pool
from pwse_refine.search.jobs import Divisible, Job


@dataclass(eq=False)
class _Divided:
    key: Hashable
    job: Divisible
    context: object
    count: int
    results: dict[int, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class _Part:
    key: Hashable  # of the whole job
    index: int


class Dividing(Pool):
    """It runs a `Divisible` job's parts on the free workers of another pool, and then the rest of the job."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._divided: dict[Hashable, _Divided] = {}
        self._waiting: deque[tuple[Hashable, Job, object]] = deque()

    @property
    def size(self) -> int:
        return self._pool.size

    @property
    def free(self) -> int:
        return max(0, self._pool.free - len(self._waiting))

    def submit(self, key: Hashable, job: Job, context: object = None) -> None:
        if isinstance(job, Divisible) and self.free > 1 and (parts := job.parts(self.free)):
            self._divided[key] = _Divided(key, job, context, len(parts))
            self._waiting += [(_Part(key, index), part, context) for index, part in enumerate(parts)]
        else:
            self._waiting.append((key, job, context))
        self._hand_out()

    def collect(self, seconds: float) -> list[tuple[Any, Any]]:
        ended = []
        for key, result in self._pool.collect(seconds):
            if not isinstance(key, _Part):
                ended.append((key, result))
            elif key.key in self._divided:  # otherwise it is of an earlier run on that pool
                self._take(self._divided[key.key], key.index, result)
        self._hand_out()
        return ended

    def close(self) -> None:
        self._pool.close()

    def _take(self, divided: _Divided, index: int, result: Any) -> None:
        divided.results[index] = result
        if len(divided.results) == divided.count:
            rest = divided.job.given([divided.results[k] for k in range(divided.count)])
            self._waiting.appendleft((divided.key, rest, divided.context))
            del self._divided[divided.key]

    def _hand_out(self) -> None:
        while self._waiting and self._pool.free:
            self._pool.submit(*self._waiting.popleft())
