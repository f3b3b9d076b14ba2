"""The pool that a run uses: this process at first, and Ray once the work is worth its start-up."""

from __future__ import annotations

import time
from collections.abc import Callable, Hashable
from typing import Any

from pwse_refine.errors import InputError
from pwse_refine.numerics.deadline import Deadline
from pwse_refine.run.workers.connection import users_ray
from pwse_refine.run.workers.in_process import InProcess
from pwse_refine.run.workers.packed_pool import PackedPool
from pwse_refine.run.workers.pool import HeadLost, Pool
from pwse_refine.run.workers.ray_actors import RayActors
from pwse_refine.run.workers.relay import RelayedActors
from pwse_refine.search.jobs import Job
from pwse_refine.search.options import Budget

_A_MOMENT = 1.0  # seconds, in which a small run may end without Ray
_GLANCE_SECONDS = 0.02  # between two looks at the cluster, while this process has a job too
_WORTH_STARTING = 10.0  # seconds left; a local Ray takes about half of that to start
_WORTH_STARTING_FOR_TWO = 15.0  # a second core must first win back what the start takes from the first


class OnDemand(Pool):
    """This process stands in for a worker while Ray's own are starting. A job that it has begun, it finishes."""

    def __init__(self, budget: Budget, deadline: Deadline, warn: Callable[[str], None]) -> None:
        self.workers = budget.workers
        self._deadline = deadline
        self._warn = warn
        self._began = time.monotonic()
        self._here = InProcess()
        self._may_start = budget.workers > 0
        self._cluster: PackedPool | None = None
        self._is_joined = budget.address is not None
        if budget.address is not None:
            cores = self._join(budget.address, None if budget.all_cores else budget.workers)
            if budget.all_cores:
                self.workers = cores

    @property
    def _stands_in(self) -> bool:
        return self._cluster is None or self._cluster.size < (1 if self._is_joined else min(self.workers, 2))

    @property
    def size(self) -> int:
        actors = self._cluster.size if self._cluster else 0
        return actors + 1 if self._stands_in else actors

    @property
    def free(self) -> int:
        actors = self._cluster.free if self._cluster else 0
        return actors + self._here.free if self._stands_in else actors

    def submit(self, key: Hashable, job: Job, context: object = None) -> None:
        pool = self._cluster if self._cluster and self._cluster.free else self._here
        pool.submit(key, job, context)

    def collect(self, seconds: float) -> list[tuple[Any, Any]]:
        if self._may_start and self._is_worth_starting():
            self._may_start = False
            ray = users_ray()
            actors = RayActors(ray, self.workers, self._warn) if ray else RelayedActors(None, self.workers, self._warn)
            self._cluster = PackedPool(actors)
        if self._cluster is None:
            return self._here.collect(seconds)
        if self._here.free:
            return self._from_the_cluster(self._cluster, seconds)
        return self._here.collect(min(seconds, _GLANCE_SECONDS)) + self._from_the_cluster(self._cluster, 0)

    def abandon_jobs(self) -> None:
        """Between two runs on one pool. An actor finishes its job, which is quicker than starting another actor."""
        self._here.close()

    @property
    def jobs_by_host(self) -> dict[str, int]:
        return dict(self._cluster.actors.jobs_by_host) if self._cluster and self._is_joined else {}

    def close(self) -> None:
        self._here.close()
        if self._cluster is not None:
            self._cluster.close()

    def _is_worth_starting(self) -> bool:
        least = _WORTH_STARTING if self.workers > 2 else _WORTH_STARTING_FOR_TWO
        return time.monotonic() - self._began > _A_MOMENT and self._deadline.remaining > least

    def _join(self, address: str, workers: int | None) -> int:
        """Returns the cluster's cores."""
        self._may_start = False
        if ray := users_ray():
            self._cluster = PackedPool(RayActors(ray, workers, self._warn))
            return int(ray.cluster_resources().get("CPU", 0))
        actors = RelayedActors(address, workers, self._warn)
        self._cluster = PackedPool(actors)
        try:
            return actors.wait_until_joined()
        except BaseException as error:
            actors.close()
            if isinstance(error, HeadLost):
                raise InputError(f"address: {error}") from None
            raise

    def _from_the_cluster(self, cluster: PackedPool, seconds: float) -> list[tuple[Any, Any]]:
        try:
            return cluster.collect(seconds)
        except HeadLost as error:
            if not isinstance(cluster.actors, RelayedActors) or cluster.actors.cores is not None:
                raise
            # The results are the same in this process, only slower.
            self._warn(f"Ray did not start, so the run goes on in this process: {error}")
            cluster.close()
            self._cluster = None
            return []
