"""A pool whose workers are other processes. It packs jobs and contexts as bytes, for actors that only see those."""

from __future__ import annotations

import itertools
import pickle
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Protocol

import cloudpickle

from pwse_refine.run.workers.pool import Pool
from pwse_refine.run.workers.recent import Recent
from pwse_refine.search.jobs import Failure, Job


@dataclass(frozen=True)
class PackedContext:
    serial: int
    content: bytes


class Actors(Protocol):
    """As a `Pool`, but on bytes. A result is bytes, or a `Failure`."""

    jobs_by_host: Counter[str]

    @property
    def size(self) -> int: ...

    @property
    def free(self) -> int: ...

    def submit(self, key: Hashable, job: bytes, context: PackedContext) -> None: ...

    def collect(self, seconds: float) -> list[tuple[Any, bytes | Failure]]: ...

    def close(self) -> None: ...


class PackedPool(Pool):
    def __init__(self, actors: Actors) -> None:
        self.actors = actors
        self._serials = itertools.count()
        self._contexts: Recent[tuple[object, PackedContext]] = Recent()  # holding the object keeps its id its own

    @property
    def size(self) -> int:
        return self.actors.size

    @property
    def free(self) -> int:
        return self.actors.free

    def submit(self, key: Hashable, job: Job, context: object = None) -> None:
        _, packed = self._contexts.use(id(context), lambda: (context, self._packed(context)))
        self.actors.submit(key, cloudpickle.dumps(job), packed)

    def collect(self, seconds: float) -> list[tuple[Any, Any]]:
        return [
            (key, own if isinstance(own, Failure) else pickle.loads(own)) for key, own in self.actors.collect(seconds)
        ]

    def close(self) -> None:
        self.actors.close()

    def _packed(self, context: object) -> PackedContext:
        return PackedContext(next(self._serials), pickle.dumps(context, pickle.HIGHEST_PROTOCOL))
