"""`run` and `resume`."""

from __future__ import annotations

import signal
import sys
import threading
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pwse_refine import api
from pwse_refine.options import Budget
from pwse_refine.report.problems import usage_text
from pwse_refine.result import Result

_SHARED = ("pieces", "ellipsoids", "rounds", "batch", "workers", "address")


def run(given: Namespace) -> int:
    own = ("facets", "seed", "rules", "objective", "solver", "steps", "sets", "out", "start_from")
    return _reported(api.refine, given.problem, given, own)


def resume(given: Namespace) -> int:
    return _reported(api.resume, given.run, given, ("rules",))


def _reported(search: Callable[..., Result], subject: Any, given: Namespace, own: tuple[str, ...]) -> int:
    options = {name: getattr(given, name) for name in (*_SHARED, *own)}
    seconds = Budget.of(given.time_limit, given.rounds, given.workers, given.address).seconds
    # The limit is for the whole call, so the time that imports took counts.
    left = float("inf") if seconds is None else max(1e-9, seconds - (time.monotonic() - given.began))
    if given.plot is not None:
        from pwse_refine.report.plots import figure_path

        figure_path(given.plot)  # a slip in the name should cost no run
    with _terminable() as terminated:
        try:
            result = search(subject, time_limit=left, progress=True, **options)
            print(report := result.report())
            if given.plot is not None:
                result.plot(given.plot)
                print(f"Wrote {given.plot}.")
            print(usage_text(result.problem, getattr(given, "out", None) or given.run), file=sys.stderr)
        except KeyboardInterrupt:
            print(report := "Stopped because it was interrupted.")
    return 128 + (signal.SIGTERM if terminated else signal.SIGINT) if report.endswith("interrupted.") else 0


@contextmanager
def _terminable() -> Iterator[list[int]]:
    """SIGTERM stops a run as Ctrl-C does."""
    received: list[int] = []

    def stop(number: int, frame: Any) -> None:
        received.append(number)
        signal.raise_signal(signal.SIGINT)

    if threading.current_thread() is not threading.main_thread():
        yield received
        return
    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield received
    finally:
        signal.signal(signal.SIGTERM, before)
