"""Checkpoints that are written while the search goes on."""

from __future__ import annotations

import time
from concurrent.futures import Future, ThreadPoolExecutor

from pwse_refine.run.store.writer import Draft, Writer
from pwse_refine.search.state import State

_PAUSE = 10.0  # times the length of the last checkpoint. Results that arrive meanwhile share the next one.
_LONGEST_PAUSE = 5.0  # seconds


class BackgroundWriter:
    """One checkpoint at a time, in a thread of its own. Its error is raised by the next call."""

    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._thread = ThreadPoolExecutor(1, "pwse-checkpoint")
        self._writing: Future[None] | None = None
        self._due = 0.0

    def offer(self, state: State) -> bool:
        """Begin a checkpoint, unless the last one is too recent. Returns whether it did."""
        if self._writing is not None and not self._writing.done():
            return False
        self._wait()
        if time.monotonic() < self._due:
            return False
        self._writing = self._thread.submit(self._write, Draft.of(state))
        return True

    def commit(self, state: State) -> None:
        """It returns once the state is stored."""
        self._wait()
        self._writer.commit(state)

    def close(self) -> None:
        self._thread.shutdown()

    def _wait(self) -> None:
        writing = self._writing
        self._writing = None
        if writing is not None:
            writing.result()

    def _write(self, draft: Draft) -> None:
        began = time.monotonic()
        self._writer.write(draft)
        ended = time.monotonic()
        self._due = ended + pause_after(ended - began)


def pause_after(seconds: float) -> float:
    return min(_LONGEST_PAUSE, _PAUSE * seconds)
