"""Which task a free worker gets. It decides how soon things are found, and never what is found."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable

from pwse_refine.search.coordinator import Key, Search, Task

_HEAD_START = 3.0  # seconds that a lone worker gives to the strategies before the first step aside
_LONG_HEAD_START = 60.0  # the same for all workers, before a step that can wait


class Dispatch:
    """Steps that the strategies can go on without are aside. They get up to half of the workers.

    Of a lone worker they get half the time. The strategies divide the rest in proportion to their shares.
    """

    def __init__(self, search: Search, clock: Callable[[], float]) -> None:
        self._search = search
        self._clock = clock
        self._running: dict[Key, tuple[Task, float]] = {}
        self._owed = -_HEAD_START  # to the steps aside
        self._spent: dict[str, float] = defaultdict(float)  # by each kind's strategy
        self._charged: dict[str, float] = defaultdict(float)  # the same, over the share that it had at the time

    def started(self, free: int, workers: int) -> list[Task]:
        tasks = self._search.tasks() if free else []
        has_main_work = any(not task.aside for task in tasks)
        waiting = [
            task for task in tasks if task.key not in self._running and not (has_main_work and self._can_wait(task))
        ]
        # Steps aside are long, so a short gap between other jobs must not hand every worker to them.
        most_aside = workers // 2 if has_main_work else workers
        chosen = []
        for _ in range(free):
            running_aside = sum(task.aside for task, _ in self._running.values())
            may_step_aside = running_aside < most_aside or (workers == 1 and self._owed > 0)
            aside = [task for task in waiting if task.aside and may_step_aside]
            main = sorted((task for task in waiting if not task.aside), key=self._time_used)
            ranked = aside + main if self._search.state.seeded else main + aside
            if not ranked:
                break
            waiting.remove(ranked[0])
            chosen.append(ranked[0])
            self._running[ranked[0].key] = ranked[0], self._clock()
        return chosen

    def ended(self, key: Key) -> None:
        task, since = self._running.pop(key)
        seconds = self._clock() - since
        self._owed += -seconds if task.aside else seconds
        _, name, number = key
        if number is not None:
            self._spent[name] += seconds
            self._charged[name] += seconds / task.share

    def _time_used(self, task: Task) -> float:
        """By its strategy, for its share. The steps that the strategies wait for come first."""
        _, name, number = task.key
        return -1.0 if number is None else self._charged[name]

    def _can_wait(self, task: Task) -> bool:
        return task.can_wait and sum(self._spent.values()) < _LONG_HEAD_START
