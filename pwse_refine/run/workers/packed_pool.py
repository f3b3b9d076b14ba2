"""A pool whose workers are other processes. It packs jobs and contexts as bytes, for actors that only see those."""

from __future__ import annotations

import itertools
import pickle
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Protocol

import cloudpickle
from cachetools import LRUCache

from pwse_refine.run.workers.actor import MOST_CONTEXTS
from pwse_refine.run.workers.pool import Pool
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
        # By id. The object is held too, so that no other gets its id.
        self._contexts: LRUCache[int, tuple[object, PackedContext]] = LRUCache(MOST_CONTEXTS)

    @property
    def size(self) -> int:
        return self.actors.size

    @property
    def free(self) -> int:
        return self.actors.free

    def submit(self, key: Hashable, job: Job, context: object = None) -> None:
        if id(context) not in self._contexts:
            self._contexts[id(context)] = context, self._packed(context)
        _, packed = self._contexts[id(context)]
        self.actors.submit(key, cloudpickle.dumps(job), packed)

    def collect(self, seconds: float) -> list[tuple[Any, Any]]:
        ended = self.actors.collect(seconds)
        return [(key, result if isinstance(result, Failure) else pickle.loads(result)) for key, result in ended]

    def close(self) -> None:
        self.actors.close()

    def _packed(self, context: object) -> PackedContext:
        return PackedContext(next(self._serials), pickle.dumps(context, pickle.HIGHEST_PROTOCOL))
