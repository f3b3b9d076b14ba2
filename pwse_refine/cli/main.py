"""The entry point: dispatch, exit status and signals."""

from __future__ import annotations

import importlib
import os
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout, suppress

from pwse_refine.cli import exits
from pwse_refine.cli.arguments import parser
from pwse_refine.cli.streams import Guarded, drop_unwritten
from pwse_refine.errors import PwseError, RunWarning
from pwse_refine.report.progress import warn

# Each command's module is imported only when it runs.
_MODULES = {"run": "searching", "resume": "searching", "sweep": "searching"}
_MODULES |= {"verify": "proving", "solve": "proving", "tube": "proving"}


def main(arguments: Sequence[str] | None = None) -> int:
    output = Guarded(sys.stdout)
    with redirect_stdout(output), redirect_stderr(Guarded(sys.stderr)):
        status = _status(arguments)
        output.flush()
        # A reader that has left, such as `head`, wanted no more. The command's own status then stands.
        if output.failure is None or isinstance(output.failure, BrokenPipeError) or status == exits.FAILED:
            return status
        return _failed(f"standard output: cannot be written: {output.failure.strerror}")


def _status(arguments: Sequence[str] | None) -> int:
    try:
        return _dispatch(arguments)
    except SystemExit as stop:  # after --help or --version
        return int(stop.code or 0)
    except (PwseError, OSError) as error:
        return _failed(str(error))
    except MemoryError:
        return _failed("the machine ran out of memory")
    except KeyboardInterrupt:
        return exits.by_signal(signal.SIGINT)


def _dispatch(arguments: Sequence[str] | None) -> int:
    given = parser().parse_args(arguments)
    given.began = time.monotonic()
    if given.command == "verify" and given.set is None:
        from pwse_refine.cli.checking import verify_proof

        return verify_proof(given)
    given.problem_file = getattr(given, "problem", None)
    if given.problem_file is not None:  # before the solvers load, so that a bad file is refused at once
        from pwse_refine.problem.reader import load_problem

        given.problem = load_problem(given.problem_file)
    module = importlib.import_module(f"pwse_refine.cli.{_MODULES.get(given.command, 'reading')}")
    with warnings.catch_warnings():
        warnings.simplefilter("always", RunWarning)
        warnings.showwarning = lambda message, *_, **__: warn(str(message))
        return int(getattr(module, given.command)(given))


def _failed(cause: str) -> int:
    line = "".join(letter if letter.isprintable() else " " for letter in cause)
    print(f"error: {line}", file=sys.stderr)
    return exits.FAILED


def entry() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle BLAS threads only slow the start
    os.environ["VECLIB_MAXIMUM_THREADS"] = "1"  # Accelerate can be limited only before it loads
    with suppress(AttributeError):
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        status = main()
    except Exception:  # a bug, for which Python would exit with 1
        traceback.print_exc(file=Guarded(sys.stderr))
        status = exits.FAILED
    drop_unwritten()
    if any(thread.name == "pwse-job" for thread in threading.enumerate()):
        os._exit(status)  # an abandoned solve is still in native code, and would crash an orderly shutdown
    sys.exit(status)
