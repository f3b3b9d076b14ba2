"""What runs inside a Ray actor."""

from __future__ import annotations

import hashlib
import os
import pickle
import threading
import time
from pathlib import Path
from typing import Any

from cachetools import LRUCache

from pwse_refine.version import __version__

MOST_BYTES = 4 * 2**30
# In each cache of contexts. A sender and a receiver that use the same keys in turn then hold the same ones.
MOST_CONTEXTS = 4


def release() -> str:
    """The version, with a digest of the source: two commits can share a version number."""
    digest = hashlib.sha256()
    root = Path(__file__).parents[2]
    for path in sorted([*root.rglob("*.py"), *root.rglob("*.[ch]")], key=Path.as_posix):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__} ({digest.hexdigest()[:8]})"


def actor_class() -> type:
    """A local class travels by value, so it starts even on a node with another version of this package, or none."""

    class Worker:
        def start(self, expected: str, threads: dict[str, str], most_bytes: int) -> tuple[str, str]:
            """Its node, and the release that is installed there."""
            import ray

            os.environ.update(threads)
            node = ray.get_runtime_context().get_node_id()
            try:
                from pwse_refine.run.workers import actor
            except ImportError as error:
                return node, f"none ({error})"
            if actor.release() == expected:
                self.host = actor.Host(most_bytes)
            return node, actor.release()

        def run(self, job: bytes, serial: int, context: bytes | None) -> bytes:
            return self.host.run(job, serial, context)

    return Worker


class Host:
    def __init__(self, most_bytes: int) -> None:
        from threadpoolctl import threadpool_limits

        import pwse_refine.search.coordinator  # noqa: F401  (loads every BLAS before they are limited)

        threadpool_limits(1)
        self._contexts: LRUCache[int, object] = LRUCache(MOST_CONTEXTS)
        threading.Thread(target=_watch_memory, args=(most_bytes,), daemon=True).start()

    def run(self, job: bytes, serial: int, context: bytes | None) -> bytes:
        """The context comes along only if this actor lacks it."""
        from pwse_refine.numerics.deadline import Deadline
        from pwse_refine.run.workers.pool import execute

        if context is not None:
            self._contexts[serial] = pickle.loads(context)
        result: Any = execute(pickle.loads(job), self._contexts[serial], Deadline())
        return pickle.dumps(result, pickle.HIGHEST_PROTOCOL)


def _watch_memory(most_bytes: int, pause_seconds: float = 0.2) -> None:
    """End this actor before it takes the node down. The coordinator sees a death, and replaces it."""
    import psutil

    process = psutil.Process()
    while process.memory_info().rss < most_bytes:
        time.sleep(pause_seconds)
    os._exit(1)
