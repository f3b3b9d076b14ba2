"""Solver objects keep state between calls, crash if two threads share them, and cannot be pickled."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

_Value = TypeVar("_Value")


class PerThread(Generic[_Value]):
    """Holds one value for each thread. A copy or a pickle holds none."""

    def __init__(self) -> None:
        self._local = threading.local()

    def get(self, make: Callable[[], _Value]) -> _Value:
        """This thread's value, which is made on first use."""
        if not hasattr(self._local, "value"):
            self._local.value = make()
        value: _Value = self._local.value
        return value

    def __reduce__(self) -> tuple[Any, ...]:
        return PerThread, ()
