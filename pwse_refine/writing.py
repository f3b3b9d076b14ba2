"""Writing the user's files: over nothing but their own kind, and whole or not at all."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from pwse_refine.errors import InputError, PwseError


def require_replaceable(path: Path, field: str, kind: str, holds_kind: Callable[[Path], bool]) -> None:
    """Raise an `InputError` unless the path is free, or `holds_kind` accepts the file that is there."""
    with _explaining(path):
        if not _real(path).parent.is_dir():
            raise InputError(f"{field}: the folder {path.parent} does not exist")
        if path.is_dir():
            raise InputError(f"{field}: {path} is a folder, not a file")
        if not path.is_file() or path.stat().st_size == 0:
            return
        try:
            is_same_kind = holds_kind(path)
        except PwseError:  # it does not read as that kind
            is_same_kind = False
    if not is_same_kind:
        raise InputError(
            f"{field}: {path} holds something other than {kind}, and is not overwritten; "
            "remove it, or choose another name"
        )


def write_together(files: Mapping[Path, bytes]) -> None:
    """Write all the files. A failure leaves each of them as it was."""
    with ExitStack() as cleanup, ExitStack() as undo:
        drafts = {}
        for path, content in files.items():
            with _explaining(path):
                if path.is_file() or not path.exists():
                    folder = tempfile.TemporaryDirectory(dir=_real(path).parent, prefix=".pwse-")
                    drafts[path] = Path(cleanup.enter_context(folder)) / "new"
                    write_synced(drafts[path], content)
        # A pipe or a device cannot be taken back, so it goes before any file is replaced.
        for path in (path for path in files if path not in drafts):
            with _explaining(path):
                path.write_bytes(files[path])
        for path, draft in drafts.items():
            with _explaining(path):
                undo.callback(_replace(_real(path), draft))
        undo.pop_all()


def write_synced(path: Path, content: bytes) -> None:
    """Some file systems report a full disk only when they are synced."""
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _replace(path: Path, draft: Path) -> Callable[[], object]:
    """Put the draft in the file's place, and return what takes that back."""
    take_back: Callable[[], object] = path.unlink
    if path.exists():
        old = draft.with_name("old")
        shutil.copyfile(path, old)
        take_back = partial(old.replace, path)
    draft.replace(path)
    return take_back


def _real(path: Path) -> Path:
    """A link stays, and the file behind it is written."""
    return Path(os.path.realpath(path))


@contextmanager
def _explaining(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
