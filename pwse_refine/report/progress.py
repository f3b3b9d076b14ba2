"""Progress on standard error: a live display on a terminal, and plain lines elsewhere."""

from __future__ import annotations

import importlib
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pwse_refine.report.tables import sets_text, share


def warn(message: str) -> None:
    _say(f"warning: {message}")


def _say(line: str) -> None:
    with suppress(OSError):  # a closed terminal must not end a run
        print(line, file=sys.stderr, flush=True)


class Quiet:
    """Shows nothing."""

    def say(self, text: str) -> None:
        """Text that stays."""

    def show(self, status: Mapping[str, Any]) -> None:
        """The run's latest status."""

    def close(self) -> None:
        """The run has ended."""


class Lines(Quiet):
    """One line for each round, and for each new set before the first."""

    def __init__(self) -> None:
        self._began = time.monotonic()
        self._shown = ""

    def say(self, text: str) -> None:
        for line in text.splitlines():
            _say(f"[{time.monotonic() - self._began:6.1f} s] {line}")

    def show(self, status: Mapping[str, Any]) -> None:
        sets = [
            f"{kind} {kept['volume']:.5g} ({share(kept['volume'], status['upper_bound'])}, {kept['pieces']} pieces)"
            for kind, kept in status["sets"].items()
            if kept
        ]
        stage = f"round {status['rounds']}" if status["seeded"] else "seeding"
        if (line := f"{stage}: {', '.join(sets) or 'no set yet'}") != self._shown:
            self.say(line)
        self._shown = line


class Notebook(Quiet):
    """One table that is redrawn in place."""

    def __init__(self) -> None:
        self._handle: Any = None

    def say(self, text: str) -> None:
        print(text)

    def show(self, status: Mapping[str, Any]) -> None:
        picture = {"text/plain": sets_text(status)}
        if self._handle is None:
            self._handle = importlib.import_module("IPython.display").display(picture, raw=True, display_id=True)
        else:
            self._handle.update(picture, raw=True)


class LiveDisplay(Lines):
    def __init__(self, seconds: float | None) -> None:
        from rich.console import Console
        from rich.live import Live

        super().__init__()
        self._seconds = seconds
        self._text = "Checking the problem"
        self._live = Live(
            console=Console(stderr=True), get_renderable=self._picture, transient=True, refresh_per_second=4
        )
        self._live.start()

    def say(self, text: str) -> None:
        self._live.console.print(text, markup=False, highlight=False, emoji=False)

    def show(self, status: Mapping[str, Any]) -> None:
        self._text = sets_text(status)

    def _picture(self) -> Any:
        from rich.console import Group
        from rich.progress_bar import ProgressBar
        from rich.text import Text

        spent = time.monotonic() - self._began
        limit = f" of {self._seconds:.0f}" if self._seconds else ""
        clock = f"{spent:.0f} s{limit}; Ctrl-C stops, and keeps what was found"
        return Group(Text(self._text), Text(clock, style="dim"), ProgressBar(self._seconds, spent, width=48))

    def close(self) -> None:
        self._live.stop()


def progress_display(wanted: bool, seconds: float | None) -> Quiet:
    if not wanted:
        return Quiet()
    if "ipykernel" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel"):
        return Notebook()
    return LiveDisplay(seconds) if sys.stderr.isatty() else Lines()
