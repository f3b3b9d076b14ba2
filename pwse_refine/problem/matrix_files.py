"""Matrices in the files of MATLAB, NumPy and spreadsheets. Nothing is unpickled."""

from __future__ import annotations

import io
import math
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, BinaryIO, Literal

import numpy as np
from numpy.lib import format as npy

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem import values
from pwse_refine.problem.delimited import table_rows
from pwse_refine.problem.documents import opened, read_text

REFERENCE = re.compile(
    r"(?P<file>.{1,1000}\.(?P<kind>mat|npz|npy|csv|tsv|txt|dat))(\s*:\s*(?P<variable>\w+(\.\w+){0,8}))?", re.IGNORECASE
)
_MOST_STRUCT_BYTES = 128 * 2**20  # a struct is read whole
_HEADER_BYTES = 4096  # they hold a variable's name, class and shape
_MOST_ENTRIES = values.MOST_CONSTRAINTS * values.MOST_STATES
_NUMERIC = re.compile(r"double|single|sparse|u?int\d+")


def read_matrix(reference: re.Match[str], folder: Path, key: str) -> Array:
    """The matrix of "file.mat:variable". The variable defaults to the key's own name, or to the only one."""
    path = folder / reference["file"].replace("\\", "/")
    kind = reference["kind"].lower()
    if kind not in ("mat", "npz", "npy"):
        entries = values.numbers_in(table_rows(read_text(path, 2**20), str(path)), str(path))
    else:
        with _opened(path) as held:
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


def read_arrays(path: Path, most_bytes: int, is_wanted: Callable[[str], bool]) -> dict[str, Array]:
    """The file's numeric arrays with wanted names. Together they may take `most_bytes` as doubles."""
    with _opened(path) as held:
        names = [name for name in held.sizes if is_wanted(name) and held.is_numeric(name)]
        # The variable json holds bytes.
        if sum(held.sizes[name] * (1 if name == "json" else 8) for name in names) > most_bytes:
            raise InputError(f"the arrays unpack to more than the limit of {most_bytes // 2**20} MiB")
        return {name: held.read(name, most_bytes, []) for name in names}


class _Mat:
    """It reads only each variable's header until the variable is asked for, so a large neighbour does no harm."""

    def __init__(self, file: BinaryIO) -> None:
        from scipy.io import whosmat

        self._file = file
        self._header = file.read(128)
        if self._header.lstrip().startswith((b"# Created by Octave", b"# name:")):
            raise NotImplementedError
        self._places: dict[str, tuple[int, int] | None] = {}
        self._kinds: dict[str, str] = {}
        self.sizes: dict[str, int] = {}
        for place in self._variables():
            with suppress(TypeError):  # an object, such as a state-space model, which only MATLAB can read
                for name, shape, kind in whosmat(self._alone(place, _HEADER_BYTES)):
                    if not name.startswith("__"):
                        self._places[name], self.sizes[name], self._kinds[name] = place, math.prod(shape), kind

    def _variables(self) -> Iterator[tuple[int, int] | None]:
        """The start and length of each. None stands for a whole file of a version that is not divided so."""
        if self._header[124:128] not in (b"\x00\x01IM", b"\x01\x00MI"):
            yield None
            return
        start = 128
        while self._file.seek(start) and len(tag := self._file.read(8)) == 8:
            length = 8 + int.from_bytes(tag[4:], self._byte_order)
            yield start, length
            start += length

    @property
    def _byte_order(self) -> Literal["little", "big"]:
        return "little" if self._header[126:128] == b"IM" else "big"

    def _alone(self, place: tuple[int, int] | None, most_bytes: int) -> BinaryIO:
        """One variable as a file of its own, unpacked, and cut off after so many bytes."""
        self._file.seek(place[0] if place else 0)
        if place is None:
            return self._file
        content = self._file.read(min(place[1], most_bytes))
        if int.from_bytes(content[:4], self._byte_order) == 15:  # compressed
            content = zlib.decompressobj().decompress(content[8:], most_bytes)
        return io.BytesIO(self._header + content)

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
        most_bytes = _MOST_STRUCT_BYTES if fields else _HEADER_BYTES + 32 * self.sizes[name]
        alone = self._alone(self._places[name], most_bytes)
        if fields and alone.seek(0, io.SEEK_END) >= most_bytes:
            raise InputError(f"{name} unpacks to more than the limit of {most_bytes // 2**20} MiB")
        alone.seek(0)
        found = loadmat(alone, variable_names=[name])[name]
        for field in fields:
            known = getattr(found.dtype, "names", None) or ()
            if field not in known or found.size != 1:
                raise InputError(f"{name} has no field {field}; it has {', '.join(known[:10]) or 'none'}")
            found = found[field].flat[0]
        _check_size(math.prod(found.shape), most)
        return np.asarray(found.toarray() if issparse(found) else found)


class _Npz:
    """A `.npy` file counts as an archive of one array."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._archive = None if file.read(6) == b"\x93NUMPY" else zipfile.ZipFile(file)
        members = ["array.npy"] if self._archive is None else self._archive.namelist()
        self._headers = {name.removesuffix(".npy"): self._header(name) for name in members if name.endswith(".npy")}
        self.sizes = {name: math.prod(shape) for name, (shape, _) in self._headers.items()}

    def _member(self, name: str) -> IO[bytes]:
        self._file.seek(0)
        return self._file if self._archive is None else self._archive.open(name)

    def _header(self, name: str) -> tuple[tuple[int, ...], np.dtype[Any]]:
        member = self._member(name)
        is_first_version = npy.read_magic(member) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0)(member)
        return shape, dtype

    def is_numeric(self, name: str) -> bool:
        return True

    def read(self, name: str, most: int, fields: list[str]) -> Array:
        # Text and records can take any number of bytes for each entry.
        _check_size(self.sizes[name] * max(1, self._headers[name][1].itemsize // 8), most)
        if fields:
            raise InputError(f"{name} is an array, and has no field {fields[0]}")
        return np.asarray(npy.read_array(self._member(f"{name}.npy"), allow_pickle=False))


@contextmanager
def _opened(path: Path) -> Iterator[_Mat | _Npz]:
    kind = path.suffix.lower()
    with opened(path) as file, _explaining(path, kind), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield _Mat(file) if kind == ".mat" else _Npz(file)


@contextmanager
def _explaining(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except NotImplementedError:
        raise InputError(f"{path}: this format cannot be read; in MATLAB or Octave, save with -v7") from None
    except Exception as error:  # the parsers raise a dozen unrelated types on damaged files
        raise InputError(f"{path}: not a readable {kind} file of numbers ({error})") from None


def _check_size(entries: int, most: int) -> None:
    if entries > most:
        raise InputError(f"the variable is past the limit of {most} entries")
