"""The one loop that joins the search, the workers and the checkpoints."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any, Protocol

from threadpoolctl import threadpool_limits

from pwse_refine.numerics.deadline import Deadline
from pwse_refine.run.stops import HEAD_LOST, INTERRUPTED, OUT_OF_TIME, Status, Stop
from pwse_refine.run.workers.pool import HeadLost, Pool
from pwse_refine.search.coordinator import Search
from pwse_refine.search.dispatch import Dispatch
from pwse_refine.search.jobs import Failure
from pwse_refine.search.state import State

_GRACE_SECONDS = 3.0  # past the time limit, for a run that has no more than a first guess
_GLANCE_SECONDS = 0.05  # the longest wait for a result, between two looks at the deadline


class Checkpoints(Protocol):
    def offer(self, state: State) -> bool:
        """Whether a checkpoint was begun. It does not wait."""

    def commit(self, state: State) -> None:
        """It returns once the state is stored."""


class NoCheckpoints:
    def offer(self, state: State) -> bool:
        return True

    def commit(self, state: State) -> None:
        pass


def advance(
    search: Search,
    pool: Pool,
    deadline: Deadline,
    checkpoints: Checkpoints,
    warn: Callable[[str], None],
    show: Callable[[State], None] = lambda _: None,
    clock: Callable[[], float] = time.monotonic,
) -> Stop:
    """Run jobs until there is a reason to stop, and return that reason."""
    state = search.state
    dispatch = Dispatch(search, clock)
    this_run = id(dispatch), time.monotonic()  # a pool may still return the jobs of an earlier run
    unsaved = False
    most_workers = 0
    with threadpool_limits(1):  # as in every actor, so that sums round alike wherever they are made
        stop = _finished(search)
        while stop is None:
            deadline.grace = 0.0 if search.has_a_fair_answer else _GRACE_SECONDS
            if deadline.remaining <= 0:
                stop = INTERRUPTED if deadline.cancelled else OUT_OF_TIME
                break
            for task in dispatch.started(pool.free, pool.size):
                pool.submit((this_run, task.key), task.job, task.context)
            if unsaved and checkpoints.offer(state):
                show(state)
                unsaved = False
            if pool.size > most_workers and (remedy := search.use_for(pool.size)):
                warn(remedy)
                most_workers = 2 * pool.size
            try:
                results = [(key, result) for (run, key), result in pool.collect(_GLANCE_SECONDS) if run == this_run]
            except HeadLost as error:
                warn(f"{error}; the run stops, with all the jobs that had ended")
                stop = HEAD_LOST
                break
            for key, result in results:
                _report_failure(result, warn)
                dispatch.ended(key)
                search.tell(key, result)
            if results:
                search.gather()
                unsaved = True
                stop = _finished(search)
    search.gather()
    checkpoints.commit(state)
    show(state)
    return stop


def _finished(search: Search) -> Stop | None:
    reason = search.finished
    return None if reason is None else Stop(Status.FINISHED, reason)


def _report_failure(result: Any, warn: Callable[[str], None]) -> None:
    if isinstance(result, Exception):
        raise result
    if isinstance(result, Failure):
        warn(f"a job {'was given up' if result.given_up else 'failed'}: {result.reason}")
