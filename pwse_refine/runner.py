"""The loop that joins the search, the workers and the checkpoints."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

from threadpoolctl import threadpool_limits

from pwse_refine.deadline import Deadline, OutOfTime
from pwse_refine.refinement.rules.base import SearchRule
from pwse_refine.search.coordinator import Search
from pwse_refine.search.jobs import Failure
from pwse_refine.search.state import State
from pwse_refine.workers.pool import Pool

_GRACE_SECONDS = 3.0


def advance(
    stored: State,
    rules: Mapping[str, SearchRule],
    pool: Pool,
    deadline: Deadline,
    rounds: int | None,
    checkpoint: Callable[[State], None],
    warn: Callable[[str], None],
) -> tuple[State, str]:
    """Run rounds until there is a reason to stop. Returns the last state that was checkpointed, and that reason."""
    state = stored if stored.seeded else State(stored.problem, stored.options)
    search = Search(state, rules)
    with threadpool_limits(1):  # as in every actor, so that sums round alike wherever they are made
        try:
            while (reason := search.finished) is None:
                if state.seeded and rounds is not None and state.rounds >= rounds:
                    return stored, "the round limit is reached"
                while jobs := search.ask():
                    deadline.grace = 0.0 if state.sets or stored.sets else _GRACE_SECONDS
                    for index, result in pool.run(jobs, state.setting, deadline):
                        search.tell(index, result)
                        if isinstance(result, Failure):
                            warn(f"a job {'was given up' if result.given_up else 'failed'}: {result.reason}")
                    if not state.seeded:
                        stored = _provisional(stored, state, checkpoint)
                checkpoint(stored := state)
        except OutOfTime:
            reason = "it was interrupted" if deadline.cancelled else "the time limit is reached"
            if not state.seeded:
                stored = _provisional(stored, state, checkpoint)
    return stored, reason


def _provisional(stored: State, state: State, checkpoint: Callable[[State], None]) -> State:
    """Store the sets of an unfinished round 0, without losing any that an earlier attempt found."""
    merged = State(state.problem, state.options, sets=dict(stored.sets))
    source = stored if state.upper_bound is None and stored.upper_bound is not None else state
    merged = replace(merged, upper_bound=source.upper_bound, outline=source.outline, notes=list(source.notes))
    gains = [merged.offer(kind, kept) for kind, kept in state.sets.items()]
    if not any(gains) and (merged.upper_bound is None) == (stored.upper_bound is None):
        return stored
    checkpoint(merged)
    return merged
