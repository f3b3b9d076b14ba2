"""Which task a free worker gets. It decides how soon things are found, and never what is found."""

from __future__ import annotations

from collections.abc import Callable

from pwse_refine.search.coordinator import Key, Search, Task

_HEAD_START = 3.0  # seconds that a lone worker gives to the partition before the first task aside


class Dispatch:
    """Tasks aside, such as the polytope, get up to half of the workers; or half of a lone worker's time."""

    def __init__(self, search: Search, clock: Callable[[], float]) -> None:
        self._search = search
        self._clock = clock
        self._running: dict[Key, tuple[Task, float]] = {}
        self._owed = -_HEAD_START

    def started(self, free: int, workers: int) -> list[Task]:
        tasks = self._search.tasks() if free else []
        waiting = [task for task in tasks if task.key not in self._running]
        chosen = []
        # Tasks aside are long, so a short gap between other jobs must not hand every worker to them.
        most = workers // 2 if any(not task.aside for task in tasks) else workers
        for _ in range(free):
            aside = sum(task.aside for task, _ in self._running.values())
            may_step_aside = aside < most or (workers == 1 and self._owed > 0)
            is_due = may_step_aside and self._search.state.seeded
            allowed = [task for task in waiting if may_step_aside or not task.aside]
            if not allowed:
                break
            task = next((task for task in allowed if task.aside == is_due), allowed[0])
            waiting.remove(task)
            chosen.append(task)
            self._running[task.key] = task, self._clock()
        return chosen

    def ended(self, key: Key) -> None:
        task, since = self._running.pop(key)
        self._owed += (self._clock() - since) * (-1 if task.aside else 1)
