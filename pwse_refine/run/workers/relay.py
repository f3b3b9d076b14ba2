"""Ray's client, in a process of its own.

That client ends its whole process a minute after it loses the cluster's head, and it changes signal handlers, warning
filters and the environment. So it never runs in the user's interpreter, unless the user has started it there.

An executor would not do for that process. Its workers outlive a killed parent, and cannot speak unless they are asked.
And a connection of `multiprocessing` reaches a fresh interpreter only on POSIX.
"""

from __future__ import annotations

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections import Counter
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import IO, Any

from cachetools import LRUCache

from pwse_refine.errors import InputError
from pwse_refine.run.workers.actor import MOST_CONTEXTS
from pwse_refine.run.workers.connection import ONE_THREAD, joined_ray, local_ray
from pwse_refine.run.workers.packed_pool import PackedContext
from pwse_refine.run.workers.pool import HeadLost
from pwse_refine.run.workers.ray_actors import RayActors
from pwse_refine.search.jobs import Failure

_CLOSING_SECONDS = 20.0
_GLANCE = 0.003  # seconds between two looks at the actors, while some wait for a job
_LONG_GLANCE = 0.05  # seconds between two looks at the line, while all have a job
_START = "import sys; sys.path[:] = sys.argv[2:]; from pwse_refine.run.workers.relay import serve; serve()"


class _Line:
    """One end of the pipes between the two processes. A message is a name and its arguments.

    A thread takes in all that comes. Otherwise two large messages that cross would block each other for ever.
    """

    def __init__(self, reading: IO[bytes], writing: IO[bytes]) -> None:
        self._writing = writing
        self._inbox: queue.SimpleQueue[tuple[Any, ...]] = queue.SimpleQueue()
        threading.Thread(target=self._read, args=(reading,), name="pwse-relay", daemon=True).start()

    def send(self, *message: object) -> None:
        with suppress(OSError, ValueError):  # the other end is gone, which `received` reports
            pickle.dump(message, self._writing, pickle.HIGHEST_PROTOCOL)
            self._writing.flush()

    def received(self, seconds: float | None) -> list[tuple[Any, ...]]:
        """It waits at most that long for the first."""
        messages = []
        with suppress(queue.Empty):
            messages.append(self._inbox.get(timeout=seconds))
            while True:
                messages.append(self._inbox.get_nowait())
        return messages

    def _read(self, reading: IO[bytes]) -> None:
        with suppress(EOFError, OSError, pickle.UnpicklingError), reading:
            while True:
                self._inbox.put(pickle.load(reading))
        self._inbox.put(("ended",))


class RelayedActors:
    """The actors of a local Ray, or of the cluster at `address`. It has none until they have started."""

    def __init__(self, address: str | None, workers: int | None, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self.size = 0
        self.cores: int | None = None  # of the cluster, once it is joined
        self.jobs_by_host: Counter[str] = Counter()
        self._open: set[Hashable] = set()
        self._ended: list[tuple[Any, bytes | Failure]] = []
        self._contexts: LRUCache[int, None] = LRUCache(MOST_CONTEXTS)  # those that the other process holds
        # Ray lets its actors import from the script's folder, which the user's own rules may need.
        command = [sys.executable, "-c", _START, sys.argv[0] if sys.argv else "", *sys.path]
        self._process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | ONE_THREAD,
            start_new_session=True,  # Ctrl-C and `timeout` signal a whole group, but are for the coordinator
        )
        assert self._process.stdin and self._process.stdout
        self._line = _Line(self._process.stdout, self._process.stdin)
        self._line.send("start", address, workers)

    def wait_until_joined(self) -> int:
        """Returns the cluster's cores."""
        while self.cores is None:
            self._listen(None)
        return self.cores

    @property
    def free(self) -> int:
        return max(0, self.size - len(self._open))

    def submit(self, key: Hashable, job: bytes, context: PackedContext) -> None:
        is_known = context.serial in self._contexts
        self._contexts[context.serial] = None
        self._open.add(key)
        self._line.send("job", key, job, context.serial, None if is_known else context)

    def collect(self, seconds: float) -> list[tuple[Any, bytes | Failure]]:
        if not self._ended:
            self._listen(seconds)
        ended = self._ended
        self._ended = []
        self._open -= {key for key, _ in ended}
        return ended

    def close(self) -> None:
        assert self._process.stdin
        with suppress(OSError):
            self._process.stdin.close()
        try:
            self._process.wait(_CLOSING_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()

    def _listen(self, seconds: float | None) -> None:
        for name, *arguments in self._line.received(seconds):
            if name == "joined":
                (self.cores,) = arguments
            elif name == "news":
                self.size, self.jobs_by_host, ended = arguments
                self._ended += ended
            elif name == "warning":
                self._warn(*arguments)
            elif name == "error":
                raise arguments[0]
            else:
                raise HeadLost("Ray's client has ended")


def serve() -> None:
    """The other process. It ends when the coordinator closes the pipe, or dies."""
    line = _Line(os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb"))
    # What Ray prints must not get into the pipes, and its children must not hold them open.
    for descriptor in (0, 1):
        os.dup2(os.open(os.devnull, os.O_RDWR), descriptor)
    sys.argv = sys.argv[1:2]
    sys.modules["__main__"].__file__ = sys.argv[0]  # without one, Ray would not pass on the script's folder
    (name, *arguments), *later = line.received(None)
    if name != "start" or later:  # the run has ended already
        return
    address, workers = arguments
    try:
        with local_ray(workers) if address is None else joined_ray(address) as ray:
            line.send("joined", int(ray.cluster_resources().get("CPU", 0)))
            _relay(line, RayActors(ray, workers, lambda message: line.send("warning", message)), address is not None)
    except InputError as error:
        line.send("error", error)
    except Exception as error:
        line.send("error", HeadLost(f"Ray failed: {' '.join(str(error).split())[:200]}"))


def _relay(line: _Line, actors: RayActors, is_joined: bool) -> None:
    contexts: LRUCache[int, PackedContext] = LRUCache(MOST_CONTEXTS)
    size = 0
    while True:
        for name, *arguments in line.received(_GLANCE if actors.free else 0):
            if name != "job":
                return
            key, job, serial, context = arguments
            if context is not None:
                contexts[serial] = context
            actors.submit(key, job, contexts[serial])
        try:
            ended = actors.collect(0 if actors.free else _LONG_GLANCE)
        except HeadLost as error:
            line.send("error", error)
            if is_joined:
                os._exit(1)  # an orderly shutdown would wait for the head
            return
        if ended or actors.size != size:
            size = actors.size
            line.send("news", size, actors.jobs_by_host, ended)
