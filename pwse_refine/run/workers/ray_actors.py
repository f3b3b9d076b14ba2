"""Jobs on Ray actors, which may come, die and hang."""

from __future__ import annotations

import math
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

from cachetools import LRUCache

from pwse_refine.errors import InputError
from pwse_refine.run.workers.actor import MOST_BYTES, MOST_CONTEXTS, actor_class, release
from pwse_refine.run.workers.connection import ONE_THREAD
from pwse_refine.run.workers.packed_pool import PackedContext
from pwse_refine.run.workers.pool import HeadLost, Patience
from pwse_refine.search.jobs import Failure

_MOST_DEATHS = 3  # of workers under one job
_MOST_FALSE_STARTS = 5  # in a row. Actors that were asked for together count once, since one lost node fails them all.
_SURVEY_SECONDS = 2.0
_PATIENCE_SECONDS = 20.0  # before the run says that it has no worker
_SILENT_SECONDS = 20.0  # after which the head counts as lost. Ray ends its client after 60.


@dataclass(eq=False)
class _Work:
    key: Hashable
    job: bytes
    context: PackedContext
    deaths: int = 0


@dataclass(eq=False)
class _Actor:
    handle: Any
    call: Any  # the start or the job in flight; None when idle
    node: str | None = None  # once Ray has placed it
    work: _Work | None = None
    since: float = 0.0  # when it was asked for, or got its job
    contexts: LRUCache[int, None] = field(default_factory=lambda: LRUCache(MOST_CONTEXTS))  # those that it holds


class RayActors:
    """Asks Ray for `workers` actors, or for one on each core of the cluster as it grows.

    Ray places them, so it avoids busy nodes, and an autoscaler sees those that wait.
    """

    def __init__(
        self,
        ray: Any,
        workers: int | None,
        warn: Callable[[str], None],
        patience: Patience | None = None,
        most_bytes: int = MOST_BYTES,
    ) -> None:
        self._ray = ray
        self._workers = workers
        self._warn = warn
        self._patience = patience or Patience()
        self._most_bytes = most_bytes
        self._class = ray.remote(num_cpus=1, scheduling_strategy="SPREAD")(actor_class())
        self._release = release()
        self._actors: list[_Actor] = []
        self._orphans: deque[_Work] = deque()  # jobs with no actor, mostly since theirs died
        self._hosts: dict[str, str] = {}
        self._refused: dict[str, str] = {}
        self._false_starts: set[float] = set()
        self._shared: LRUCache[int, Any] = LRUCache(MOST_CONTEXTS)
        self._has_head = True
        self._surveyed = -_SURVEY_SECONDS
        self._waiting_since: float | None = None
        self.jobs_by_host: Counter[str] = Counter()
        self._survey()  # actors take seconds to load, so they start before the first job

    @property
    def size(self) -> int:
        return sum(actor.node is not None for actor in self._actors)

    @property
    def free(self) -> int:
        return max(0, sum(actor.call is None for actor in self._actors) - len(self._orphans))

    def submit(self, key: Hashable, job: bytes, context: PackedContext) -> None:
        """A job for which no actor is idle waits for one."""
        self._orphans.append(_Work(key, job, context))
        self._hand_out_waiting_jobs()

    def collect(self, seconds: float) -> list[tuple[Any, bytes | Failure]]:
        self._survey()
        self._hand_out_waiting_jobs()
        busy = {actor.call: actor for actor in self._actors if actor.call is not None}
        ended = list[tuple[Any, Any]]()
        if not busy:
            time.sleep(seconds)
        elif self._ray.wait(list(busy), timeout=seconds)[0]:
            for call in self._ray.wait(list(busy), num_returns=len(busy), timeout=0)[0]:
                ended += self._answered(busy[call])
        for actor in list(self._actors):
            if actor.work is not None and time.monotonic() - actor.since > self._patience.seconds:
                self._retire(actor)  # native code ignores cancellation
                ended.append((actor.work.key, self._patience.hung()))
        return ended

    def close(self) -> None:
        for actor in list(self._actors) if self._has_head else ():
            self._retire(actor)

    def _hand_out_waiting_jobs(self) -> None:
        while self._orphans and any(actor.call is None for actor in self._actors):
            self._hand_out(self._orphans.popleft())

    def _hand_out(self, work: _Work) -> None:
        actor = min((actor for actor in self._actors if actor.call is None), key=lambda actor: actor.since)
        serial = work.context.serial
        context = None if serial in actor.contexts else self._in_object_store(work.context)
        actor.contexts[serial] = None
        actor.call = actor.handle.run.remote(work.job, serial, context)
        actor.work = work
        actor.since = time.monotonic()

    def _in_object_store(self, context: PackedContext) -> Any:
        """A reference, by which each node fetches it once."""
        if context.serial not in self._shared:
            self._shared[context.serial] = self._ray.put(context.content)
        return self._shared[context.serial]

    def _answered(self, actor: _Actor) -> list[tuple[Any, Any]]:
        try:
            answer = self._ray.get(actor.call)
        except self._ray.exceptions.RayError as error:
            return self._lost(actor, str(error))
        work = actor.work
        actor.call = None
        actor.work = None
        if work is None:
            self._started(actor, *answer)
            return []
        self._patience.saw(time.monotonic() - actor.since)
        self.jobs_by_host[self._host(actor)] += 1
        return [(work.key, answer)]

    def _started(self, actor: _Actor, node: str, theirs: str) -> None:
        actor.node = node
        self._false_starts.clear()
        if theirs != self._release:
            self._retire(actor)
            if node not in self._refused:
                why = f"its version of pwse-refine is {theirs}, but the coordinator's is {self._release}"
                self._refused[node] = f"the node {self._host(actor)} is refused: {why}"
                self._warn(self._refused[node])

    def _lost(self, actor: _Actor, why: str) -> list[tuple[Any, Any]]:
        self._retire(actor)
        if (work := actor.work) is None:
            self._false_starts.add(actor.since)
            if len(self._false_starts) >= _MOST_FALSE_STARTS and not self.size:
                raise InputError(f"address: workers do not start: {' '.join(why.split())[:200]}")
            return []
        work.deaths += 1
        if work.deaths >= _MOST_DEATHS:
            return [(work.key, Failure("it kept killing workers", given_up=True))]
        self._warn(f"a worker on {self._host(actor)} was lost; its job goes to another")
        self._orphans.append(work)
        return []

    def _host(self, actor: _Actor) -> str:
        if actor.node not in self._hosts:
            self._hosts |= {node["NodeID"]: node["NodeManagerAddress"] for node in self._nodes()}
        return self._hosts.get(actor.node or "", "a node")

    def _nodes(self) -> list[dict[str, Any]]:
        """Without a head this call never returns, so it is made in a thread."""
        answer = Future[list[dict[str, Any]]]()

        def ask() -> None:
            try:
                answer.set_result(self._ray.nodes())
            except Exception as error:
                answer.set_exception(error)

        threading.Thread(target=ask, daemon=True).start()
        try:
            return answer.result(_SILENT_SECONDS)
        except Exception:
            self._has_head = False
            raise HeadLost("the cluster's head does not answer") from None

    def _retire(self, actor: _Actor) -> None:
        self._actors.remove(actor)
        self._ray.kill(actor.handle)

    def _survey(self) -> None:
        """Ask for the actors that are missing, on any node that is not refused."""
        now = time.monotonic()
        if now - self._surveyed < _SURVEY_SECONDS:
            return
        self._surveyed = now
        nodes = [node for node in self._nodes() if node["Alive"] and node["Resources"].get("CPU", 0) >= 1]
        cores = sum(int(node["Resources"]["CPU"]) for node in nodes if node["NodeID"] not in self._refused)
        if nodes and not cores:
            raise InputError(f"address: no node can work for this run; {self._refused[nodes[0]['NodeID']]}")
        self._mention_waiting(now)
        avoided = {"label_selector": {"ray.io/node-id": f"!in({','.join(self._refused)})"}} if self._refused else {}
        for _ in range((self._workers or max(1, cores)) - len(self._actors)):
            handle = self._class.options(**avoided).remote()
            start = handle.start.remote(self._release, ONE_THREAD, self._most_bytes)
            self._actors.append(_Actor(handle, start, since=now))

    def _mention_waiting(self, now: float) -> None:
        if self.size:
            self._waiting_since = None
        elif self._waiting_since is None:
            self._waiting_since = now
        elif now - self._waiting_since > _PATIENCE_SECONDS:
            self._waiting_since = math.inf
            self._warn("the cluster has no free core; the run goes on in this process until one comes free")
