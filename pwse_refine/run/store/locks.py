"""One writer for each store. A dead writer's lock never blocks the next."""

from __future__ import annotations

import errno
import hashlib
import json
import os
import socket
import sys
import threading
import time
import uuid
from contextlib import suppress
from typing import Any

from pwse_refine.errors import InputError
from pwse_refine.run.store.folders import Folder, LocalFolder

_HEARTBEAT_SECONDS = 3.0
_SILENT_SECONDS = 12.0
_RETRY_SECONDS = 0.1, 0.5
_LOCK_SECONDS = 0.5  # for a writer that is just ending
_SETTLING_SECONDS = 0.3  # where a file system only imitates a conditional write, the later of two wins within this
_GLANCE_SECONDS = 0.5  # between two looks at another writer's lease
_LAST_BEAT_SECONDS = 5.0  # for a heartbeat that is under way when the lease is released
_LEASE = "lock/lease"


def _in_use(folder: Folder, by: str = "") -> InputError:
    return InputError(f"{folder.name}: another run{by} is writing to this store; stop it, or wait until it ends")


class FileLock:
    """The operating system's own lock, which ends with its process."""

    def __init__(self, folder: LocalFolder) -> None:
        import filelock

        with folder.explaining("lock"):
            self._lock = filelock.FileLock(folder.root / "lock/held", thread_local=False)
            try:
                self._lock.acquire(timeout=_LOCK_SECONDS)
            except filelock.Timeout:
                raise _in_use(folder) from None

    def check(self) -> None:
        """Nobody can take it away."""

    def release(self) -> None:
        self._lock.release()


class Lease:
    """Where there are no locks, the writer keeps changing a file. One that has stopped changing is free.

    Only the winner of a conditional write may write that file: of the file itself, or of a ticket to take it over.
    """

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._identity = {"host": socket.gethostname(), "pid": os.getpid(), "token": uuid.uuid4().hex}
        seen = self._holder()
        has_taken_over = bool(seen) and self._take_over(seen)
        if not has_taken_over and not folder.claim(_LEASE, self._signed()):
            raise _in_use(folder)
        time.sleep(_SETTLING_SECONDS)
        self.check()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._keep_alive, daemon=True)
        self._thread.start()

    def check(self) -> None:
        """A writer that was frozen for long may have been replaced, and must then write no more."""
        if self._holder().get("token") != self._identity["token"] or self._read(_ticket(self._identity, 0)) is not None:
            raise _in_use(self._folder)

    def release(self) -> None:
        self._stop.set()
        self._thread.join(_LAST_BEAT_SECONDS)
        with suppress(InputError):
            self.check()
            self._folder.remove(_LEASE)

    def _take_over(self, seen: dict[str, Any]) -> bool:
        """Wait until the lease is silent, and take it. False if its holder has given it up meanwhile."""
        # An earlier ticket is that of a writer who is taking over just now, or who died at it. Waiting tells which.
        turn = 0
        while self._read(_ticket(seen, turn)) is not None:
            turn += 1
        until = time.monotonic() + (0 if turn == 0 and self._died_here(seen) else _SILENT_SECONDS)
        while (now := self._holder()) == seen and time.monotonic() < until:
            time.sleep(_GLANCE_SECONDS)
        if not now:
            return False
        if now != seen:
            raise _in_use(self._folder, f", on {now.get('host')!r:.60},")
        if not self._folder.claim(_ticket(seen, turn), self._signed()):
            raise _in_use(self._folder)
        self._beat()
        return True

    def _holder(self) -> dict[str, Any]:
        """Empty if there is no lease."""
        content = self._read(_LEASE)
        if content is None:
            return {}
        with suppress(ValueError, TypeError):
            return dict(json.loads(content))
        return {"torn": content}

    def _read(self, key: str) -> bytes | None:
        """A failed or torn read says nothing about the holder, so it is tried again."""
        for pause in _RETRY_SECONDS:
            with suppress(InputError, ValueError):
                content = self._folder.read(key)
                json.loads(b"{}" if content is None else content)
                return content
            time.sleep(pause)
        return self._folder.read(key)

    def _died_here(self, holder: dict[str, Any]) -> bool:
        import psutil

        return holder.get("host") == self._identity["host"] and not psutil.pid_exists(int(holder.get("pid", 0)))

    def _beat(self) -> None:
        self._folder.write({_LEASE: self._signed()})

    def _signed(self) -> bytes:
        return json.dumps(self._identity | {"beat": time.time()}).encode()

    def _keep_alive(self) -> None:
        while not self._stop.wait(_HEARTBEAT_SECONDS):
            with suppress(InputError):  # the next commit reports a lasting fault
                self.check()
                self._beat()


def _ticket(holder: dict[str, Any], turn: int) -> str:
    """It stays for good, so that the old holder finds it even if a late beat has put its lease back."""
    digest = hashlib.sha256(str(holder.get("token")).encode()).hexdigest()
    return f"lock/taken-{digest[:16]}-{turn}"


def locked(folder: Folder) -> FileLock | Lease:
    return FileLock(folder) if isinstance(folder, LocalFolder) and _has_flock(folder) else Lease(folder)


def _has_flock(folder: LocalFolder) -> bool:
    """Some cluster file systems lack it. A marker file in its place would outlive a job that is killed."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        with (folder.root / "zarr.json").open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
    return True
