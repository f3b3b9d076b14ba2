"""Jobs in this process, one at a time."""

from __future__ import annotations

import threading
import time
from collections.abc import Hashable
from typing import Any, NamedTuple

from threadpoolctl import ThreadpoolController

from pwse_refine.numerics.deadline import Deadline
from pwse_refine.run.workers.pool import Patience, Pool, execute
from pwse_refine.search.jobs import Job

_CANCEL_SECONDS = 1.0  # for a cancelled job to notice. One that is in native code is then abandoned.


class InProcess(Pool):
    """Each job runs in a thread, so that the deadline and Ctrl-C are heard even inside a solver."""

    def __init__(self, patience: Patience | None = None) -> None:
        self._patience = patience or Patience()
        self._running: _Running | None = None
        self._libraries = ThreadpoolController()

    @property
    def size(self) -> int:
        return 1

    @property
    def free(self) -> int:
        return int(self._running is None)

    def submit(self, key: Hashable, job: Job, context: object = None) -> None:
        results = list[Any]()
        deadline = Deadline()

        def work() -> None:
            # MKL and OpenMP keep a limit for each thread, so the runner's does not reach this one. Where the limit
            # is the whole process's, the runner puts the user's back: an abandoned job would do so too late.
            self._libraries.limit(limits=1)
            results.append(execute(job, context, deadline))

        thread = threading.Thread(target=work, name="pwse-job", daemon=True)
        self._running = _Running(key, thread, results, deadline, time.monotonic())
        thread.start()

    def collect(self, seconds: float) -> list[tuple[Any, Any]]:
        if (running := self._running) is None:
            return []
        running.thread.join(seconds)
        spent = time.monotonic() - running.since
        if running.thread.is_alive() and spent < self._patience.seconds:
            return []
        results = running.results[:] or [self._patience.hung()]
        if running.results:
            self._patience.saw(spent)
        self.close()
        return [(running.key, results[0])]

    def close(self) -> None:
        if self._running is not None:
            self._running.deadline.cancel()
            self._running.thread.join(_CANCEL_SECONDS)
        self._running = None


class _Running(NamedTuple):
    key: Hashable
    thread: threading.Thread
    results: list[Any]
    deadline: Deadline
    since: float
