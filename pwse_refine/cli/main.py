"""The entry point: dispatch, exit status and signals."""

from __future__ import annotations

import importlib
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Sequence
from contextlib import suppress

from pwse_refine.cli.arguments import parser
from pwse_refine.errors import PwseError, RunWarning
from pwse_refine.report.progress import warn

# Each command's module is imported only when it runs.
_MODULES = {"run": "searching", "resume": "searching", "sweep": "searching"}
_MODULES |= {"verify": "proving", "solve": "proving", "tube": "proving"}


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        given = parser().parse_args(arguments)
        given.began = time.monotonic()
        if (
            getattr(given, "problem", None) is not None
        ):  # before the solvers load, so that a bad file is refused at once
            from pwse_refine.systems.reader import load_problem

            given.problem_file = given.problem
            given.problem = load_problem(given.problem_file)
        module = importlib.import_module(f"pwse_refine.cli.{_MODULES.get(given.command, 'reading')}")
        with warnings.catch_warnings():
            warnings.simplefilter("always", RunWarning)
            warnings.showwarning = lambda message, *_, **__: warn(str(message))
            return int(getattr(module, given.command)(given))
    except PwseError as error:
        line = "".join(letter if letter.isprintable() else " " for letter in str(error))
        print(f"error: {line}", file=sys.stderr)
        return 2
    except MemoryError:
        print("error: the machine ran out of memory", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0


def entry() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle BLAS threads only slow the start
    with suppress(AttributeError):
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    status = main()
    if any(thread.name == "pwse-job" for thread in threading.enumerate()):
        sys.stdout.flush()
        os._exit(status)  # an abandoned solve is still in native code, and would crash an orderly shutdown
    sys.exit(status)
