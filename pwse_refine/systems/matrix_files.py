"""Matrices in the files of MATLAB, NumPy and spreadsheets. Nothing is unpickled."""

from __future__ import annotations

import io
import math
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.errors import InputError
from pwse_refine.systems import values
from pwse_refine.systems.delimited import table_rows
from pwse_refine.systems.documents import read_bytes, read_text

REFERENCE = re.compile(
    r"(?P<file>.{1,1000}\.(?P<kind>mat|npz|npy|csv|tsv|txt|dat))(\s*:\s*(?P<variable>\w+(\.\w+){0,8}))?", re.IGNORECASE
)
MOST_BYTES = 16 * 2**20
_MOST_ENTRIES = values.MOST_CONSTRAINTS * values.MOST_STATES
_NUMERIC = re.compile(r"double|single|sparse|u?int\d+")


def read_matrix(reference: re.Match[str], folder: Path, key: str) -> Array:
    """The matrix of "file.mat:variable". The variable defaults to the key's own name, or to the only one."""
    path, kind = folder / reference["file"].replace("\\", "/"), reference["kind"].lower()
    if kind not in ("mat", "npz", "npy"):
        entries = values.numbers_in(table_rows(read_text(path, 2**20), str(path)), str(path))
    else:
        with _opened(path, MOST_BYTES) as held:
            name, *fields = (reference["variable"] or "").split(".")
            name = name or (next(iter(held.sizes)) if len(held.sizes) == 1 else key)
            if name not in held.sizes:
                raise InputError(
                    f"has no variable {name}; it holds {', '.join(map(values.shown, list(held.sizes)[:10])) or 'none'}"
                )
            entries = held.read(name, _MOST_ENTRIES, fields)
    if entries.dtype.kind not in "fiu":
        raise InputError(f"{path}: the variable must be a matrix of real numbers")
    return entries.reshape(()) if entries.size == 1 else entries


def read_arrays(path: Path, most_bytes: int) -> dict[str, Array]:
    """All the file's numeric arrays."""
    with _opened(path, most_bytes) as held:
        _check_size(sum(held.sizes.values()), most_bytes)
        return {name: held.read(name, most_bytes, []) for name in held.sizes if held.is_numeric(name)}


class _Mat:
    def __init__(self, data: bytes) -> None:
        from scipy.io import whosmat

        if data.lstrip().startswith((b"# Created by Octave", b"# name:")):
            raise NotImplementedError
        self._parts, self.sizes, self._kinds = {}, {}, {}
        for part in _variables(data):
            with suppress(TypeError):  # an object, such as a state-space model, which only MATLAB can read
                for name, shape, kind in whosmat(io.BytesIO(part)):
                    if not name.startswith("__"):
                        self._parts[name], self.sizes[name], self._kinds[name] = part, math.prod(shape), kind

    def is_numeric(self, name: str) -> bool:
        return bool(_NUMERIC.fullmatch(self._kinds[name]))

    def read(self, name: str, most: int, fields: list[str]) -> Array:
        from scipy.io import loadmat
        from scipy.sparse import issparse

        _check_size(self.sizes[name], most)
        if not (self._kinds[name] == "struct" if fields else self.is_numeric(name)):
            hint = f"; name a field, as {name}.A" * (self._kinds[name] == "struct")
            raise InputError(
                f"{name} is of class {self._kinds[name]}, "
                f"not a {'struct' if fields else 'matrix of real numbers'}{hint}"
            )
        found = loadmat(io.BytesIO(self._parts[name]), variable_names=[name])[name]
        for field in fields:
            known = getattr(found.dtype, "names", None) or ()
            if field not in known or found.size != 1:
                raise InputError(f"{name} has no field {field}; it has {', '.join(known[:10]) or 'none'}")
            found = found[field].flat[0]
        _check_size(math.prod(found.shape), most)
        return np.asarray(found.toarray() if issparse(found) else found)


def _variables(data: bytes) -> Iterator[bytes]:
    """Each variable as a file of its own, so that one that cannot be read does not hide the others."""
    if data[124:128] not in (b"\x00\x01IM", b"\x01\x00MI"):
        yield data
        return
    start = 128
    while start + 8 <= len(data):
        kind, size = np.frombuffer(data, "<u4" if data[126:128] == b"IM" else ">u4", 2, start).tolist()
        body = data[start + 8 : start + 8 + size]
        if kind == 15 and len(zlib.decompressobj().decompress(body, 8 * MOST_BYTES + 1)) > 8 * MOST_BYTES:
            raise InputError(f"a variable unpacks to more than the limit of {8 * MOST_BYTES // 2**20} MiB")
        yield data[:128] + data[start : start + 8 + size]
        start += 8 + size


class _Npz:
    def __init__(self, data: bytes) -> None:
        self._data, self._archive = data, None if data.startswith(b"\x93NUMPY") else zipfile.ZipFile(io.BytesIO(data))
        members = [] if self._archive is None else self._archive.infolist()
        self.sizes = {member.filename.removesuffix(".npy"): member.file_size // 9 for member in members}
        self.sizes = self.sizes if self._archive else {"array": len(data) // 9}

    def is_numeric(self, name: str) -> bool:
        return True

    def read(self, name: str, most: int, fields: list[str]) -> Array:
        _check_size(self.sizes[name], most)
        if fields:
            raise InputError(f"{name} is an array, and has no field {fields[0]}")
        content = self._data if self._archive is None else self._archive.read(f"{name}.npy")
        return np.asarray(np.load(io.BytesIO(content), allow_pickle=False))


@contextmanager
def _opened(path: Path, most_bytes: int) -> Iterator[_Mat | _Npz]:
    data, kind = read_bytes(path, most_bytes), path.suffix.lower()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield _Mat(data) if kind == ".mat" else _Npz(data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except NotImplementedError:
        raise InputError(f"{path}: this format cannot be read; in MATLAB or Octave, save with -v7") from None
    except Exception as error:  # the parsers raise a dozen unrelated types on damaged files
        raise InputError(f"{path}: not a readable {kind} file of numbers ({error})") from None


def _check_size(entries: int, most: int) -> None:
    if entries > most:
        raise InputError(f"the variable is past the limit of {most} entries")
