"""The files under a store's root, on a disk or at an fsspec URL. Each write is whole, and durable when it returns."""

from __future__ import annotations

import errno
import os
import shutil
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from http import HTTPStatus
from pathlib import Path
from typing import Any

from pwse_refine.errors import InputError
from pwse_refine.writing import write_synced

REQUESTS_AT_ONCE = 16
_LOST_RACE = (HTTPStatus.CONFLICT, HTTPStatus.PRECONDITION_FAILED)  # the answers to a conditional write


class Folder(ABC):
    name: str

    @abstractmethod
    def read(self, key: str) -> bytes | None:
        """None if there is no such file."""

    @abstractmethod
    def write(self, files: Mapping[str, bytes]) -> None: ...

    @abstractmethod
    def children(self, key: str) -> list[str]: ...

    @abstractmethod
    def remove(self, key: str) -> None:
        """A file, or a subfolder with all it holds, if it exists."""

    def remove_all(self, keys: Iterable[str]) -> None:
        for key in keys:
            self.remove(key)

    @abstractmethod
    def create(self, files: Mapping[str, bytes]) -> None:
        """Make the folder with its first files. Anything already there is left alone, with an `InputError`."""

    @abstractmethod
    def replace(self, files: Mapping[str, bytes]) -> None:
        """Make these the folder's only files. A failure leaves no mixture of old and new ones."""

    @abstractmethod
    def claim(self, key: str, content: bytes) -> bool:
        """Write a file unless it exists, and return whether it was written. Of two callers at once, one wins."""

    def _taken(self) -> InputError:
        return InputError(f"out: {self.name} already exists, and run never overwrites; use --resume, or another name")

    @contextmanager
    def explaining(self, doing: str) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # each remote file system raises its own types
            cause = getattr(error, "strerror", None) or " ".join(str(error).split())[:200]
            raise InputError(f"{self.name}: cannot {doing} the store: {cause}") from None


def folder_at(location: str | os.PathLike[str] | Folder) -> Folder:
    if isinstance(location, Folder):
        return location
    text = os.fspath(location).removeprefix("file://")
    return RemoteFolder(text) if "://" in text else LocalFolder(Path(text))


class LocalFolder(Folder):
    def __init__(self, root: Path) -> None:
        self.root = root
        self.name = str(root)

    def read(self, key: str) -> bytes | None:
        with self.explaining("read"), suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return (self.root / key).read_bytes()
        return None

    def write(self, files: Mapping[str, bytes]) -> None:
        with self.explaining("write to"):
            _write_synced(self.root, files)

    def claim(self, key: str, content: bytes) -> bool:
        with self.explaining("lock"):
            path = self.root / key
            path.parent.mkdir(exist_ok=True)
            with suppress(FileExistsError), path.open("xb") as file:
                file.write(content)
                return True
        return False

    def children(self, key: str) -> list[str]:
        with self.explaining("read"), suppress(FileNotFoundError, NotADirectoryError):
            return os.listdir(self.root / key)
        return []

    def remove(self, key: str) -> None:
        shutil.rmtree(self.root / key, ignore_errors=True)
        with suppress(OSError):
            (self.root / key).unlink()

    def create(self, files: Mapping[str, bytes]) -> None:
        with self.explaining("create"):
            root = self.root.resolve()
            if root.exists() and (not root.is_dir() or any(root.iterdir())):
                raise self._taken()
            if root.exists():  # it may be a mount point, which cannot be replaced
                _write_synced(root, files)
                return
            draft = root.with_name(f".{root.name}.{os.getpid()}.new")
            try:
                _write_synced(draft, files)
                draft.rename(root)  # fails if another run has filled it meanwhile
                _sync_folder(root.parent)
            finally:
                shutil.rmtree(draft, ignore_errors=True)

    def replace(self, files: Mapping[str, bytes]) -> None:
        with self.explaining("write to"):
            root = self.root.resolve()
            root.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=root.parent, prefix=".pwse-") as drafts:
                new = Path(drafts) / "new"
                _write_synced(new, files)
                old = root.rename(Path(drafts) / "old")
                try:
                    new.rename(root)
                except BaseException:
                    old.rename(root)
                    raise


def _write_synced(root: Path, files: Mapping[str, bytes]) -> None:
    folders = set()
    for key, content in files.items():
        path = root / key
        folders.add(path.parent)
        if not path.parent.exists():
            folders.add(path.parent.parent)
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(path.name + ".new")
        write_synced(draft, content)
        draft.replace(path)
    for folder in folders:
        _sync_folder(folder)


def _sync_folder(path: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:  # some SMB mounts cannot sync a folder. The checksums catch a file that is then lost.
            if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF):
                raise
        finally:
            os.close(descriptor)


class RemoteFolder(Folder):
    """Object stores replace an object in one step. On any other file system the checksums catch a torn write."""

    def __init__(self, url: str) -> None:
        self.name = url
        try:
            import fsspec

            self._files: Any
            self._files, root = fsspec.core.url_to_fs(url)
        except ImportError as error:
            raise InputError(f"{url}: this kind of store needs a package: {error}; for S3, pip install s3fs") from None
        except Exception as error:
            raise InputError(f"{url}: not a usable URL: {error}") from None
        self._root = str(root).rstrip("/")
        self._has_buckets = url.rpartition("::")[2].partition("://")[0] in ("s3", "s3a", "gs", "gcs", "az", "abfs")

    def claim(self, key: str, content: bytes) -> bool:
        """Any failure is raised, that of a server with no conditional write too: a plain write could evict a run."""
        with self.explaining("make a conditional write to"):
            try:
                self._write_one(f"{self._root}/{key}", content, mode="create")
            except OSError as error:
                if isinstance(error, FileExistsError) or _http_status(error) in _LOST_RACE:
                    return False
                raise
        return True

    def read(self, key: str) -> bytes | None:
        with self.explaining("read"), suppress(FileNotFoundError):
            self._files.invalidate_cache()
            return bytes(self._files.cat_file(f"{self._root}/{key}"))
        return None

    def write(self, files: Mapping[str, bytes]) -> None:
        with self.explaining("write to"):
            self._together(lambda key: self._write_one(f"{self._root}/{key}", files[key]), files)

    def remove_all(self, keys: Iterable[str]) -> None:
        self._together(self.remove, keys)

    def _together(self, request: Callable[[str], None], keys: Iterable[str]) -> None:
        """Requests to an object store mostly wait. Other file systems may not bear threads."""
        with ThreadPoolExecutor(REQUESTS_AT_ONCE if self._has_buckets else 1) as threads:
            list(threads.map(request, keys))

    def _write_one(self, path: str, content: bytes, mode: str = "overwrite") -> None:
        try:
            self._files.pipe_file(path, content, mode=mode)
        except FileNotFoundError:  # a file system with real folders
            if self._has_buckets:  # makedirs would create the bucket
                raise InputError(f"{self.name}: the bucket {path.partition('/')[0]} does not exist") from None
            self._files.makedirs(path.rpartition("/")[0], exist_ok=True)
            self._files.pipe_file(path, content, mode=mode)

    def children(self, key: str) -> list[str]:
        with self.explaining("read"), suppress(FileNotFoundError):
            self._files.invalidate_cache()
            paths = self._files.ls(f"{self._root}/{key}".rstrip("/"), detail=False)
            return [path.rstrip("/").rpartition("/")[2] for path in paths]
        return []

    def remove(self, key: str) -> None:
        with self.explaining("write to"), suppress(FileNotFoundError):
            # Not `rm`, which reads the path as a pattern: run[1].zarr would match run1.zarr.
            path = f"{self._root}/{key}".rstrip("/")
            self._files.invalidate_cache()
            for name in self._files.find(path):
                self._files.rm_file(name)
            if not self._has_buckets:
                self._remove_empty_folders(path)

    def _remove_empty_folders(self, path: str) -> None:
        for name in sorted({path, *self._files.find(path, withdirs=True)}, reverse=True):
            with suppress(OSError):
                self._files.rmdir(name)

    def create(self, files: Mapping[str, bytes]) -> None:
        first, *others = files
        if self.children("") or not self.claim(first, files[first]):  # another run may be making it too
            raise self._taken()
        self.write({key: files[key] for key in others})

    def replace(self, files: Mapping[str, bytes]) -> None:
        """An object store renames no folder, so after a failure the old files are gone as well."""
        self.remove("")
        try:
            self.write(files)
        except BaseException:
            self.remove("")
            raise


def _http_status(error: BaseException) -> int | None:
    """s3fs turns most answers into a plain `OSError`, whose cause still has the status."""
    response = getattr(error.__cause__, "response", None) or {}
    return response.get("ResponseMetadata", {}).get("HTTPStatusCode") if isinstance(response, dict) else None
