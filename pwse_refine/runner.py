"""The one loop that joins the search, the workers and the checkpoints."""

from __future__ import annotations

import time
from collections.abc import Callable

from threadpoolctl import threadpool_limits

from pwse_refine.deadline import Deadline
from pwse_refine.search.coordinator import Search
from pwse_refine.search.dispatch import Dispatch
from pwse_refine.search.jobs import Failure
from pwse_refine.search.state import State
from pwse_refine.search.steps.ellipsoid import FIRST_ELLIPSOID
from pwse_refine.search.strategies.fans import open_jobs
from pwse_refine.workers.pool import Pool

_GRACE_SECONDS = 3.0
_PAUSE = 5.0  # times the length of the last checkpoint. Results that arrive meanwhile share the next one.


def advance(
    search: Search,
    pool: Pool,
    deadline: Deadline,
    checkpoint: Callable[[], None],
    warn: Callable[[str], None],
    clock: Callable[[], float] = time.monotonic,
) -> str:
    """Run jobs until there is a reason to stop, and return that reason."""
    state = search.state
    dispatch = Dispatch(search, clock)
    most_jobs = open_jobs(state.options.batch) * len(state.blocks)
    unsaved = False
    due = 0.0
    has_warned = False
    with threadpool_limits(1):  # as in every actor, so that sums round alike wherever they are made
        reason = search.finished
        while reason is None:
            deadline.grace = 0.0 if _has_centre(state) else _GRACE_SECONDS
            if deadline.remaining <= 0:
                reason = "it was interrupted" if deadline.cancelled else "the time limit is reached"
                break
            for task in dispatch.started(pool.free, pool.size):
                pool.submit(task.key, task.job, task.context)
            if unsaved and (began := time.monotonic()) >= due:
                checkpoint()
                unsaved = False
                due = time.monotonic() + min(1.0, _PAUSE * (time.monotonic() - began))
            if pool.size > most_jobs and not has_warned and any(block.fans.fan_problem for block in state.blocks):
                warn(f"a batch of {state.options.batch} leaves workers idle; resume with --batch {2 * pool.size}")
                has_warned = True
            if results := pool.collect(0.05):
                for key, result in results:
                    if isinstance(result, Exception):
                        raise result
                    if isinstance(result, Failure):
                        warn(f"a job {'was given up' if result.given_up else 'failed'}: {result.reason}")
                    dispatch.ended(key)
                    search.tell(key, result)
                search.gather()
                unsaved = True
                reason = search.finished
    search.gather()
    checkpoint()
    return reason


def _has_centre(state: State) -> bool:
    """Whether there is more to show than the first ellipsoid, which can be very small."""
    return bool(state.sets) and all(
        block.steps - {FIRST_ELLIPSOID.name} or block.fans.is_seeded for block in state.blocks
    )
