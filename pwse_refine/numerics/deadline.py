"""A wall-clock limit that long loops consult, so that work stops in the middle of a job."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pwse_refine.check.errors import interruption


class OutOfTime(Exception):
    """The deadline passed. What was being computed is thrown away, so results never depend on speed."""


class Deadline:
    def __init__(self, seconds: float | None = None, within: Deadline | None = None) -> None:
        self._within = within
        self._end = math.inf if seconds is None else time.monotonic() + seconds
        self.seconds = seconds
        self._is_cancelled = False
        self.grace = 0.0  # extra seconds, while stopping would leave nothing to show

    @property
    def cancelled(self) -> bool:
        return self._is_cancelled or (self._within is not None and self._within.cancelled)

    @property
    def remaining(self) -> float:
        left = 0.0 if self.cancelled else max(0.0, self._end + self.grace - time.monotonic())
        return left if self._within is None else min(left, self._within.remaining)

    def cancel(self) -> None:
        self._is_cancelled = True

    def check(self) -> None:
        if self.remaining <= 0:
            raise OutOfTime

    @contextmanager
    def enforced(self) -> Iterator[None]:
        """Make this the deadline that `check_time` consults in the current thread."""
        token = _current.set(self)
        checker_token = interruption.set(self.check)
        try:
            yield
        finally:
            interruption.reset(checker_token)
            _current.reset(token)


_current: ContextVar[Deadline | None] = ContextVar("deadline", default=None)


def time_is_up() -> bool:
    deadline = _current.get()
    return deadline is not None and deadline.remaining <= 0
