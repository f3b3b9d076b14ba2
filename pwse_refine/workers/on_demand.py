"""The pool that a run uses: this process at first, and Ray once the work is worth its start-up."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from typing import Any

from pwse_refine.deadline import Deadline, OutOfTime
from pwse_refine.options import Budget
from pwse_refine.search.drafting import Draft
from pwse_refine.search.jobs import Job
from pwse_refine.workers.connection import joined_ray, local_ray, users_ray
from pwse_refine.workers.in_process import InProcess
from pwse_refine.workers.pool import Pool
from pwse_refine.workers.ray_pool import RayPool

_A_MOMENT = 2.0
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
        left = dict(enumerate(jobs))
        if self._may_start and len(jobs) > 1 and deadline.remaining > _WORTH_STARTING:
            # Jobs are pure, so those that outlast the moment can simply start again on Ray.
            moment = 0.0 if isinstance(jobs[0], Draft) else self._began + _A_MOMENT - time.monotonic()
            with suppress(OutOfTime):
                for index, result in self._pool.run(jobs, setting, Deadline(moment, within=deadline)):
                    del left[index]
                    yield index, result
                return
            deadline.check()
            self._start_ray()
        indices = list(left)
        for index, result in self._pool.run(list(left.values()), setting, deadline):
            yield indices[index], result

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
