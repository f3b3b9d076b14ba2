"""`run`, `resume` and `sweep`."""

from __future__ import annotations

import signal
import sys
import threading
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pwse_refine.cli import exits
from pwse_refine.report.problems import usage_text
from pwse_refine.run import api
from pwse_refine.run.result import Result
from pwse_refine.run.stops import INTERRUPTED, Status, Stop
from pwse_refine.run.sweeps import running
from pwse_refine.search.options import Budget

_SHARED = ("pieces", "ellipsoids", "rounds", "batch", "workers", "address")
_LEAST_SECONDS = 1e-9  # a time limit must be positive


def run(given: Namespace) -> int:
    names = ("facets", "seed", "rules", "objective", "solver", "steps", "sets", "out", "resume", "start_from")
    return _reported(api.refine, given.problem, given, names)


def resume(given: Namespace) -> int:
    return _reported(api.resume, given.run, given, ("rules",))


def sweep(given: Namespace) -> int:
    names = (*_SHARED, "time_limit", "facets", "steps", "sets", "seed", "out")
    options = {name: getattr(given, name) for name in names}
    _check_plot(given)
    with _terminable() as terminated:
        study = running.sweep(given.problem, given.key, given.values, progress=True, **options)
        print(study.report())
        if given.plot is not None:
            study.plot(given.plot)
            print(f"Wrote {given.plot}.")
    return _exit_status(study._stop, bool(terminated))  # noqa: SLF001


def _reported(search: Callable[..., Result], subject: Any, given: Namespace, names: tuple[str, ...]) -> int:
    options = {name: getattr(given, name) for name in (*_SHARED, *names)}
    seconds = Budget.of(given.time_limit, given.rounds, given.workers, given.address).seconds
    # The limit is for the whole call, so the time that imports took counts.
    left = float("inf") if seconds is None else max(_LEAST_SECONDS, seconds - (time.monotonic() - given.began))
    _check_plot(given)
    with _terminable() as terminated:
        try:
            result = search(subject, time_limit=left, progress=True, **options)
            stop = result._stop  # noqa: SLF001
            print(result.report())
            if given.plot is not None:
                result.plot(given.plot)
                print(f"Wrote {given.plot}.")
            store = getattr(given, "out", None) or given.run
            print(usage_text(result.problem, store, result.recommended), file=sys.stderr)
        except KeyboardInterrupt:
            stop = INTERRUPTED
            print(stop)
    return _exit_status(stop, bool(terminated))


def _check_plot(given: Namespace) -> None:
    """A slip in the name should cost no run."""
    if given.plot is not None:
        from pwse_refine.report.plots import figure_path

        figure_path(given.plot)


def _exit_status(stop: Stop | None, is_terminated: bool) -> int:
    if stop is None:
        return 0
    if stop.status is Status.INTERRUPTED:
        return exits.by_signal(signal.SIGTERM if is_terminated else signal.SIGINT)
    return exits.FAILED if stop.status is Status.HEAD_LOST else 0


@contextmanager
def _terminable() -> Iterator[list[int]]:
    """SIGTERM stops a run as Ctrl-C does."""
    received: list[int] = []

    def stop(number: int, frame: Any) -> None:
        received.append(number)
        # A shell's background job ignores SIGINT, so that signal cannot stand in for this one.
        interrupt = signal.getsignal(signal.SIGINT)
        (interrupt if callable(interrupt) else signal.default_int_handler)(signal.SIGINT, frame)

    if threading.current_thread() is not threading.main_thread():
        yield received
        return
    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield received
    finally:
        signal.signal(signal.SIGTERM, before)
