"""One search, with its checkpoints and its display. `refine`, `resume` and `sweep` share it."""

from __future__ import annotations

import os
import signal
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from pwse_refine.errors import RunWarning
from pwse_refine.numerics.deadline import Deadline
from pwse_refine.report.problems import problem_text
from pwse_refine.report.progress import progress_display
from pwse_refine.run.runner import Checkpoints, NoCheckpoints, advance
from pwse_refine.run.stops import Stop
from pwse_refine.run.store.background import BackgroundWriter
from pwse_refine.run.store.codec import summary
from pwse_refine.run.store.writer import Writer
from pwse_refine.run.workers.pool import Pool
from pwse_refine.search.coordinator import Search
from pwse_refine.search.state import State

Location = str | os.PathLike[str]


def searched(
    state: State,
    rules: Mapping[str, Any],
    writer: Writer | None,
    pool: Pool,
    deadline: Deadline,
    rounds: int | None,
    progress: bool,
) -> Stop:
    """Advance the state, and return why the search stopped."""
    with ExitStack() as stack:
        display = stack.enter_context(closing(progress_display(progress, deadline.seconds)))
        display.say(problem_text(state.problem))
        checkpoints: Checkpoints = stack.enter_context(closing(BackgroundWriter(writer))) if writer else NoCheckpoints()
        search = Search(state, rules, rounds)
        stop = advance(search, pool, deadline, checkpoints, warn, lambda latest: display.show(summary(latest)))
    if writer is not None and state.sets:
        writer.write_results(state)
    return stop


@contextmanager
def interruptible(deadline: Deadline) -> Iterator[None]:
    """Ctrl-C ends the deadline, so the run stops between two safe steps, and a second one cannot spoil the clean-up."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGINT, lambda *_: deadline.cancel())
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before or signal.default_int_handler)


def warn(message: str) -> None:
    warnings.warn(message, RunWarning, stacklevel=2)
