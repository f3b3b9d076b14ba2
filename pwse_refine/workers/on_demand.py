"""The pool that a run uses: this process at first, and Ray once the work is worth its start-up."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from contextlib import ExitStack
from typing import Any

from pwse_refine.deadline import Deadline
from pwse_refine.options import Budget
from pwse_refine.search.jobs import Job
from pwse_refine.workers.connection import joined_ray, local_ray, users_ray
from pwse_refine.workers.in_process import InProcess
from pwse_refine.workers.pool import Pool
from pwse_refine.workers.ray_pool import RayPool

_A_MOMENT = 1.0
_WORTH_STARTING = 10.0  # seconds left; a local Ray takes about half of that to start
_WORTH_STARTING_FOR_TWO = 25.0  # a second core must first win back what the start takes from the first


class OnDemand(Pool):
    """This process stands in for a worker while Ray's own are starting. A job that it has begun, it finishes."""

    def __init__(self, budget: Budget, deadline: Deadline, warn: Callable[[str], None]) -> None:
        self.workers = budget.workers
        self._deadline = deadline
        self._warn = warn
        self._began = time.monotonic()
        self._here = InProcess()
        self._cleanup = ExitStack()
        self._may_start = budget.workers > 0
        self._cluster: RayPool | None = None
        self._starting: Future[Any] | None = None
        self._is_joined = budget.address is not None
        if budget.address is not None:
            ray = users_ray() or self._cleanup.enter_context(joined_ray(budget.address))
            self._use(ray, None if budget.all_cores else budget.workers)
            if budget.all_cores:
                self.workers = int(ray.cluster_resources().get("CPU", 0))

    @property
    def _stands_in(self) -> bool:
        return self._cluster is None or self._cluster.size < (1 if self._is_joined else min(self.workers, 2))

    @property
    def size(self) -> int:
        return (self._cluster.size if self._cluster else 0) + self._stands_in

    @property
    def free(self) -> int:
        return (self._cluster.free if self._cluster else 0) + self._stands_in * self._here.free

    def submit(self, key: Hashable, job: Job, context: object = None) -> None:
        (self._cluster if self._cluster and self._cluster.free else self._here).submit(key, job, context)

    def collect(self, seconds: float) -> list[tuple[Any, Any]]:
        if (
            self._may_start
            and time.monotonic() - self._began > _A_MOMENT
            and self._deadline.remaining > (_WORTH_STARTING if self.workers > 2 else _WORTH_STARTING_FOR_TWO)
        ):
            self._start_ray()
        if self._starting is not None and self._starting.done():
            try:
                self._use(self._starting.result(), self.workers)
            except Exception as error:  # the results are the same in this process, only slower
                self._warn(
                    f"Ray did not start, so the run goes on in this process: {' '.join(str(error).split())[:200]}"
                )
            self._starting = None
        if self._cluster is None:
            return self._here.collect(seconds)
        if self._here.free:
            return self._cluster.collect(seconds)
        return self._here.collect(min(seconds, 0.02)) + self._cluster.collect(0)

    def _start_ray(self) -> None:
        """Ray's processes end with the thread that started them, so that thread lives until the pool closes."""
        started = Future[Any]()
        closing = threading.Event()

        def host() -> None:
            try:
                with ExitStack() as stack:
                    started.set_result(users_ray() or stack.enter_context(local_ray(self.workers)))
                    closing.wait()
            except Exception as error:
                if not started.done():
                    started.set_exception(error)

        thread = threading.Thread(target=host, name="pwse-ray", daemon=True)
        self._may_start = False
        self._starting = started
        self._cleanup.callback(thread.join)
        self._cleanup.callback(closing.set)
        thread.start()

    def _use(self, ray: Any, workers: int | None) -> None:
        self._cluster = RayPool(ray, workers, self._warn)
        self._may_start = False
        self._cleanup.callback(self._cluster.close)

    @property
    def jobs_by_host(self) -> dict[str, int]:
        return dict(self._cluster.jobs_by_host) if self._cluster and self._is_joined else {}

    def close(self) -> None:
        self._here.close()
        self._cleanup.close()
