"""Standard output and error can fail, as on a full disk or a closed pipe. That must not pass for a verdict."""

from __future__ import annotations

import io
import os
import sys
from typing import Any, TextIO


class Guarded:
    """A stream that keeps its first failure in place of raising it, so that the command goes on to its status."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = io.StringIO() if stream is None else stream  # Python has None for a stream that was closed
        self.failure: OSError | None = None

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
        except OSError as error:
            self.failure = self.failure or error
        return len(text)

    def flush(self) -> None:
        try:
            self._stream.flush()
        except OSError as error:
            self.failure = self.failure or error

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def drop_unwritten() -> None:
    """Python flushes both streams as it ends, and exits with 120 if that fails."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
