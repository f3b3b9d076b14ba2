"""The real coordinator on a simulated cluster. Each job is really done, and ends after the processor time it took."""

from __future__ import annotations

import heapq
import math
import pickle
import time
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import cloudpickle
import numpy as np

from pwse_refine.methods.hull.chains import GrowingHull
from pwse_refine.methods.piecewise.refinement.rules import chosen_rules
from pwse_refine.numerics.deadline import Deadline
from pwse_refine.run.runner import Checkpoints, NoCheckpoints, advance
from pwse_refine.run.store import background
from pwse_refine.run.store.folders import REQUESTS_AT_ONCE, Folder
from pwse_refine.run.store.writer import Writer
from pwse_refine.run.workers.pool import Pool, execute
from pwse_refine.search.coordinator import Search
from pwse_refine.search.jobs import Job
from pwse_refine.search.state import State

Trace = list[tuple[float, float]]  # when a set reached each volume

BYTES_A_SECOND = 1e9 / 8
REQUEST_SECONDS = 0.03
CORES_IN_A_NODE = 16
RAY_SECONDS = 1e-3  # that Ray's client spends on a job


class SimulatedPool(Pool):
    """It charges only the jobs. Searches with the same options have the same jobs, so they may share a `record`."""

    def __init__(self, workers: int, record: dict | None = None) -> None:
        self.now = 0.0
        self.spans: list[tuple[float, float]] = []
        self._workers = workers
        self._idle = list(range(workers))
        self._running: list[tuple[float, int, int, Hashable, Any]] = []
        self._record = {} if record is None else record

    @property
    def size(self) -> int:
        return self._workers

    @property
    def free(self) -> int:
        return len(self._idle)

    def submit(self, key: Any, job: Job, context: object = None) -> None:
        self._start(self._idle.pop(0), self.now, key, *self._done(key, job, context))

    def collect(self, seconds: float) -> list[tuple[Any, Any]]:
        self.now = max(self.now, self._running[0][0])
        ended = []
        while self._running and self._running[0][0] <= self.now:
            _, _, worker, key, result = heapq.heappop(self._running)
            self._idle.append(worker)
            ended.append((key, result))
        return ended

    def close(self) -> None:
        self._running = []

    def busy(self, since: float, until: float) -> float:
        return float(np.ptp(np.clip(self.spans, since, until), axis=1).sum() / self._workers / (until - since))

    def _done(self, key: Any, job: Job, context: object) -> tuple[Any, float]:
        name = key[1] if isinstance(key, tuple) else key  # without the mark of the run
        if name not in self._record:
            began = time.process_time()
            self._record[name] = execute(job, context, Deadline()), time.process_time() - began
        return self._record[name]

    def _start(self, worker: int, when: float, key: Hashable, result: Any, seconds: float) -> None:
        self.spans.append((when, when + seconds))
        heapq.heappush(self._running, (when + seconds, len(self.spans), worker, key, result))


class SimulatedCluster(SimulatedPool):
    """It also charges the coordinator's processor time, and all bytes that pass its one link, in each direction."""

    def __init__(self, workers: int, record: dict | None = None) -> None:
        super().__init__(workers, record)
        self.coordinator_seconds = 0.0
        self._link_is_free = {"out": 0.0, "in": 0.0}
        self._contexts: dict[int, tuple[object, int, float, dict[int, float], set[int]]] = {}
        self._since = time.thread_time()

    def submit(self, key: Any, job: Job, context: object = None) -> None:
        size = len(cloudpickle.dumps(job))
        if id(context) not in self._contexts:
            packed = pickle.dumps(context)
            with self.uncharged():
                self._contexts[id(context)] = context, len(packed), _seconds_to_unpack(packed), {}, set()
        _, context_size, unpacking, nodes, workers = self._contexts[id(context)]
        self.charge(RAY_SECONDS)
        with self.uncharged():
            worker = self._idle.pop(0)
            node = worker // CORES_IN_A_NODE
            if node not in nodes:
                nodes[node] = self.transferred("out", context_size)
            arrival = max(nodes[node], self.transferred("out", size)) + unpacking * (worker not in workers)
            workers.add(worker)
            result, seconds = self._done(key, job, context)
            self._start(worker, arrival, key, pickle.dumps(result), seconds)

    def collect(self, seconds: float) -> list[tuple[Any, Any]]:
        with self.uncharged():
            ended = super().collect(seconds)
            self.now = self.transferred("in", sum(len(packed) for _, packed in ended))
        return [(key, pickle.loads(packed)) for key, packed in ended]

    def transferred(self, direction: str, size: int) -> float:
        """When the last of these bytes has passed."""
        self._link_is_free[direction] = max(self._link_is_free[direction], self.now) + size / BYTES_A_SECOND
        return self._link_is_free[direction]

    def charge(self, seconds: float) -> None:
        self.now += seconds
        self.coordinator_seconds += seconds

    @contextmanager
    def uncharged(self) -> Iterator[None]:
        """The simulation's own work. All time outside such blocks is the coordinator's."""
        self.charge(time.thread_time() - self._since)
        yield
        self._since = time.thread_time()


def _seconds_to_unpack(packed: bytes) -> float:
    began = time.process_time()
    context = pickle.loads(packed)
    if isinstance(context, GrowingHull):  # its first job builds the tables
        context.rounded.boundary(np.ones((1, len(context.frame))), 0.1)
    return time.process_time() - began


class _CountingFolder(Folder):
    """An object store in memory, which counts the bytes and the waits."""

    name = "simulated"

    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}
        self.size = 0
        self.waits = 0

    def read(self, key: str) -> bytes | None:
        self.waits += 1
        return self.files.get(key)

    def write(self, files: Mapping[str, bytes]) -> None:
        self.files |= files
        self.size += sum(map(len, files.values()))
        self.waits += math.ceil(len(files) / REQUESTS_AT_ONCE)

    def children(self, key: str) -> list[str]:
        return list({name.split("/")[1] for name in list(self.files) if name.startswith(f"{key}/")})

    def remove(self, key: str) -> None:
        self.remove_all([key])

    def remove_all(self, keys: Any) -> None:
        listed = set(keys)
        self.waits += 3 * math.ceil(len(listed) / REQUESTS_AT_ONCE)  # to list each, and to delete its two files
        for name in list(self.files):
            if name in listed or name.rpartition("/")[0] in listed:
                del self.files[name]

    def create(self, files: Mapping[str, bytes]) -> None:
        self.write(files)

    def replace(self, files: Mapping[str, bytes]) -> None:
        self.files = {}
        self.write(files)

    def claim(self, key: str, content: bytes) -> bool:
        is_free = key not in self.files
        self.files.setdefault(key, content)
        return is_free


class SimulatedCheckpoints:
    """Real commits. Their processor time counts as the coordinator's, and their requests delay the next commit."""

    def __init__(self, state: State, cluster: SimulatedCluster) -> None:
        self._cluster = cluster
        self._folder = _CountingFolder()
        self._writer = Writer.create(self._folder, state, print)
        self._due = 0.0
        self.lengths: list[float] = []

    def offer(self, state: State) -> bool:
        cluster = self._cluster
        if cluster.now < self._due:
            return False
        self._folder.size = self._folder.waits = 0
        self._writer.commit(state)
        ended = cluster.transferred("out", self._folder.size) + REQUEST_SECONDS * self._folder.waits
        self.lengths.append(ended - cluster.now)
        self._due = ended + background.pause_after(self.lengths[-1])
        return True

    def commit(self, state: State) -> None:
        self._writer.close()


def simulated(
    state: State,
    kind: str,
    pool: SimulatedPool,
    seconds: float = np.inf,
    enough: float = np.inf,
    rounds: int | None = None,
    checkpoints: Checkpoints | None = None,
) -> Trace:
    """Run until the time is up, or the set of this kind has enough volume."""
    deadline = Deadline()
    trace = [(0.0, 0.0)]

    class Watched(Search):
        def gather(self) -> None:
            super().gather()
            if (kept := state.sets.get(kind)) and kept.volume > trace[-1][1] and pool.now <= seconds:
                trace.append((pool.now, kept.volume))
            if pool.now >= seconds or trace[-1][1] >= enough:
                deadline.cancel()

    search = Watched(state, chosen_rules(state.options.rules), rounds, lambda: pool.now)
    advance(search, pool, deadline, checkpoints or NoCheckpoints(), lambda _: None, clock=lambda: pool.now)
    pool.close()
    return trace
