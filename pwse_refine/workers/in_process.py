"""Jobs in this process, one at a time."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any

from pwse_refine.deadline import Deadline
from pwse_refine.search.jobs import Job
from pwse_refine.workers.pool import Patience, Pool, delivered, execute


class InProcess(Pool):
    """Each job runs in a thread, so that the deadline and Ctrl-C are heard even inside a solver."""

    def __init__(self, patience: Patience | None = None) -> None:
        self._patience = patience or Patience()

    def run(self, jobs: Sequence[Job], setting: object, deadline: Deadline) -> Iterator[tuple[int, Any]]:
        for index, job in enumerate(jobs):
            deadline.check()
            yield index, delivered(self._one(job, setting, deadline))

    def _one(self, job: Job, setting: object, deadline: Deadline) -> Any:
        results: list[Any] = []
        own, began = Deadline(), time.monotonic()
        thread = threading.Thread(
            target=lambda: results.append(execute(job, setting, own)), name="pwse-job", daemon=True
        )
        thread.start()
        try:
            while thread.is_alive() and time.monotonic() - began < self._patience.seconds:
                deadline.check()
                thread.join(0.05)
            if not results:
                return self._patience.hung()
        finally:
            own.cancel()
            thread.join(1.0)
        self._patience.saw(time.monotonic() - began)
        return results[0]

    def close(self) -> None:
        """There is nothing to end."""
