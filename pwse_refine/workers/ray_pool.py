"""Jobs on Ray actors, which may come, die and hang."""

from __future__ import annotations

import pickle
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from pwse_refine.deadline import Deadline
from pwse_refine.errors import InputError
from pwse_refine.search.jobs import Failure, Job
from pwse_refine.workers.actor import MOST_BYTES, actor_class, release
from pwse_refine.workers.connection import ONE_THREAD
from pwse_refine.workers.pool import Patience, Pool, delivered

_MOST_DEATHS = 3  # of workers under one job
_MOST_FALSE_STARTS = 5  # in a row on one node
_SURVEY_SECONDS = 2.0
_NOTHING = object()


@dataclass(eq=False)
class _Actor:
    handle: Any
    node: str
    call: Any  # the start or the job in flight; None when idle
    job: int | None = None
    since: float = 0.0
    setting: object = _NOTHING


class RayPool(Pool):
    """Up to `workers` actors, spread evenly over the nodes, those that join later included."""

    def __init__(
        self,
        ray: Any,
        workers: int,
        warn: Callable[[str], None],
        patience: Patience | None = None,
        most_bytes: int = MOST_BYTES,
    ) -> None:
        self._ray, self._workers, self._warn = ray, workers, warn
        self._patience, self._most_bytes = patience or Patience(), most_bytes
        self._class, self._release = ray.remote(num_cpus=1)(actor_class()), release()
        self._actors: list[_Actor] = []
        self._hosts: dict[str, str] = {}
        self._refused: dict[str, str] = {}
        self._false_starts: Counter[str] = Counter()
        self._surveyed = -_SURVEY_SECONDS
        self._waiting_since: float | None = None
        self.jobs_by_host: Counter[str] = Counter()
        self._survey()  # actors take seconds to load, so they start before the first job

    def run(self, jobs: Sequence[Job], setting: object, deadline: Deadline) -> Iterator[tuple[int, Any]]:
        queue, left = deque(range(len(jobs))), len(jobs)
        deaths: Counter[int] = Counter()
        while left:
            deadline.check()
            self._survey()
            for actor in self._actors:
                if actor.call is None and queue:
                    self._submit(actor, queue.popleft(), jobs, setting)
            for index, result in self._collect():
                deaths[index] += result is _NOTHING
                if result is _NOTHING and deaths[index] < _MOST_DEATHS:
                    queue.appendleft(index)
                    continue
                left -= 1
                yield (
                    index,
                    Failure("it kept killing workers", given_up=True) if result is _NOTHING else delivered(result),
                )

    def close(self) -> None:
        for actor in list(self._actors):
            self._retire(actor)

    def _submit(self, actor: _Actor, index: int, jobs: Sequence[Job], setting: object) -> None:
        news = None if actor.setting is setting else pickle.dumps(setting)
        actor.call = actor.handle.run.remote(self._ray.cloudpickle.dumps(jobs[index]), news)
        actor.job, actor.since, actor.setting = index, time.monotonic(), setting

    def _collect(self) -> list[tuple[int, Any]]:
        """The jobs that ended. `_NOTHING` stands for the result of one whose worker died."""
        busy = {actor.call: actor for actor in self._actors if actor.call is not None}
        if not busy:
            time.sleep(0.1)
        ended: list[tuple[int, Any]] = []
        for call in self._ray.wait(list(busy), timeout=0.1)[0] if busy else ():
            actor = busy[call]
            try:
                answer = self._ray.get(call)
            except self._ray.exceptions.RayError as error:
                ended += self._lost(actor, str(error))
                continue
            if actor.job is None:
                self._started(actor, answer)
            else:
                self._patience.saw(time.monotonic() - actor.since)
                self.jobs_by_host[self._hosts[actor.node]] += 1
                ended.append((actor.job, pickle.loads(answer)))
            actor.call = actor.job = None
        for actor in list(self._actors):
            if actor.job is not None and time.monotonic() - actor.since > self._patience.seconds:
                self._retire(actor)  # native code ignores cancellation
                ended.append((actor.job, self._patience.hung()))
        return ended

    def _started(self, actor: _Actor, theirs: str) -> None:
        self._false_starts[actor.node] = 0
        if theirs != self._release:
            self._retire(actor)
            self._refuse(
                actor.node, f"its version of pwse-refine is {theirs}, but the coordinator's is {self._release}"
            )

    def _lost(self, actor: _Actor, why: str) -> list[tuple[int, Any]]:
        self._retire(actor)
        if actor.job is not None:
            self._warn(f"a worker on {self._hosts[actor.node]} was lost; its job goes to another")
            return [(actor.job, _NOTHING)]
        self._false_starts[actor.node] += 1
        if self._false_starts[actor.node] >= _MOST_FALSE_STARTS:
            self._refuse(actor.node, f"workers do not start there: {' '.join(why.split())[:200]}")
        return []

    def _refuse(self, node: str, why: str) -> None:
        if node not in self._refused:
            self._refused[node] = f"the node {self._hosts[node]} is refused: {why}"
            self._warn(self._refused[node])

    def _retire(self, actor: _Actor) -> None:
        self._actors.remove(actor)
        self._ray.kill(actor.handle)

    def _survey(self) -> None:
        """Start actors where there is room, always on the node that has fewest."""
        now = time.monotonic()
        if now - self._surveyed < _SURVEY_SECONDS:
            return
        self._surveyed = now
        nodes = [node for node in self._ray.nodes() if node["Alive"] and node["Resources"].get("CPU", 0) >= 1]
        self._hosts |= {node["NodeID"]: node["NodeManagerAddress"] for node in nodes}
        room = {node["NodeID"]: int(node["Resources"]["CPU"]) for node in nodes if node["NodeID"] not in self._refused}
        if nodes and not room:
            raise InputError(f"address: no node can work for this run; {self._refused[nodes[0]['NodeID']]}")
        self._mention_waiting(now)
        load = Counter(actor.node for actor in self._actors)
        while free := [node for node, cores in room.items() if load[node] < cores]:
            node = min(free, key=lambda node: load[node])
            if len(self._actors) >= self._workers:
                # A late node takes over an idle place from the most crowded one.
                spare = [a for a in self._actors if a.job is None and load[a.node] > load[node] + 1]
                if not spare:
                    break
                load[spare[0].node] -= 1
                self._retire(spare[0])
            place = self._ray.util.scheduling_strategies.NodeAffinitySchedulingStrategy(node, soft=False)
            handle = self._class.options(scheduling_strategy=place).remote()
            self._actors.append(_Actor(handle, node, handle.start.remote(self._release, ONE_THREAD, self._most_bytes)))
            load[node] += 1

    def _mention_waiting(self, now: float) -> None:
        if any(actor.call is None or actor.job is not None for actor in self._actors):
            self._waiting_since = None
        elif self._waiting_since is None:
            self._waiting_since = now
        elif now - self._waiting_since > 30:
            self._waiting_since = now
            self._warn("no worker is running yet; waiting for a free core in the cluster")
