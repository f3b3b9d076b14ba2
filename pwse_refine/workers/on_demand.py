"""The pool that a run uses: this process at first, and Ray once the work is worth its start-up."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
from typing import Any

from pwse_refine.deadline import Deadline
from pwse_refine.options import Budget
from pwse_refine.refinement.drafting import Draft
from pwse_refine.search.jobs import Job
from pwse_refine.workers.connection import joined_ray, local_ray, users_ray
from pwse_refine.workers.in_process import InProcess
from pwse_refine.workers.pool import Pool
from pwse_refine.workers.ray_pool import RayPool

_A_MOMENT = 1.5
_WORTH_STARTING = 10.0  # seconds left; a local Ray takes about half of that to start


class OnDemand(Pool):
    def __init__(self, budget: Budget, warn: Callable[[str], None]) -> None:
        self.workers, self._warn, self._began = budget.workers, warn, time.monotonic()
        self._pool: Pool = InProcess()
        self._cleanup, self._may_start = ExitStack(), budget.workers > 0
        if budget.address is not None:
            ray = users_ray() or self._cleanup.enter_context(joined_ray(budget.address))
            self._use(ray)
            if budget.all_cores:
                self.workers = int(ray.cluster_resources().get("CPU", 0))

    def run(self, jobs: Sequence[Job], setting: object, deadline: Deadline) -> Iterator[tuple[int, Any]]:
        if self._may_start and len(jobs) > 1 and deadline.remaining > _WORTH_STARTING:
            if not isinstance(jobs[0], Draft):
                return self._while_ray_starts(jobs, setting, deadline)
            self._start_ray()
        return self._pool.run(jobs, setting, deadline)

    def _while_ray_starts(self, jobs: Sequence[Job], setting: object, deadline: Deadline) -> Iterator[tuple[int, Any]]:
        """Work through the jobs here. If that outlasts the moment, Ray starts meanwhile and takes those not begun."""
        here, own = self._pool, Deadline(within=deadline)
        with ThreadPoolExecutor(1) as thread:
            try:
                futures = [thread.submit(lambda job: next(here.run([job], setting, own))[1], job) for job in jobs]
                if wait(futures, max(0.0, self._began + _A_MOMENT - time.monotonic())).not_done:
                    self._start_ray()
                moved = [index for index, future in enumerate(futures) if self._pool is not here and future.cancel()]
                kept = [index for index in range(len(jobs)) if index not in moved]
                early = [index for index in kept if futures[index].done()]
                yield from ((index, futures[index].result()) for index in early)
                for position, result in self._pool.run([jobs[index] for index in moved], setting, deadline):
                    yield moved[position], result
                yield from ((index, futures[index].result()) for index in kept if index not in early)
            finally:
                own.cancel()

    def _start_ray(self) -> None:
        self._may_start = False
        try:
            self._use(users_ray() or self._cleanup.enter_context(local_ray(self.workers)))
        except Exception as error:  # the results are the same in this process, only slower
            self._warn(f"Ray did not start, so the run goes on in this process: {' '.join(str(error).split())[:200]}")

    def _use(self, ray: Any) -> None:
        self._pool, self._may_start = RayPool(ray, self.workers, self._warn), False
        self._cleanup.callback(self._pool.close)

    @property
    def jobs_by_host(self) -> dict[str, int]:
        return dict(self._pool.jobs_by_host) if isinstance(self._pool, RayPool) else {}

    def close(self) -> None:
        self._cleanup.close()
