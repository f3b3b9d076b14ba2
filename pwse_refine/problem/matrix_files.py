"""Matrices in the files of MATLAB, NumPy and spreadsheets. Nothing is unpickled.

`loadmat` and `numpy.load` read them. Neither has a cap on what it unpacks, so each variable's size is looked up first.
"""

from __future__ import annotations

import io
import math
import re
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any, BinaryIO, Literal

import numpy as np
from numpy.lib import format as npy
from numpy.lib.npyio import NpzFile

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem import values
from pwse_refine.problem.delimited import table_rows
from pwse_refine.problem.documents import opened, read_text

REFERENCE = re.compile(
    r"(?P<file>.{1,1000}\.(?P<kind>mat|npz|npy|csv|tsv|txt|dat))(\s*:\s*(?P<variable>\w+(\.\w+){0,8}))?", re.IGNORECASE
)
_MOST_TEXT_BYTES = 2**20
_MOST_STRUCT_BYTES = 128 * 2**20  # a struct is read whole
_HEADER_BYTES = 4096  # they hold a variable's name, class and shape
_MOST_ENTRY_BYTES = 32  # enough for a complex entry of a sparse matrix, with its indices
_MOST_LISTED = 10  # names in a message
_NUMERIC = re.compile(r"array|double|single|sparse|u?int\d+")

# A .mat file of versions 5 to 7 is a header, and then a tag and the content for each variable.
_MAT_HEADER_BYTES = 128
_TAG_BYTES = 8  # the type and the length
_COMPRESSED = 15
_BYTE_ORDERS: dict[bytes, Literal["little", "big"]] = {b"\x00\x01IM": "little", b"\x01\x00MI": "big"}


@dataclass(frozen=True)
class _Variable:
    kind: str  # MATLAB's class, or "array" for NumPy's
    entries: int
    load: Callable[[], Any]


def read_matrix(reference: re.Match[str], folder: Path, key: str) -> Array:
    """The matrix of "file.mat:variable". The variable defaults to the key's own name, or to the only one."""
    path = folder / reference["file"].replace("\\", "/")
    if reference["kind"].lower() in ("mat", "npz", "npy"):
        name, *fields = (reference["variable"] or "").split(".")
        with _variables_in(path) as variables:
            name = name or (next(iter(variables)) if len(variables) == 1 else key)
            if name not in variables:
                listed = ", ".join(map(values.shown, list(variables)[:_MOST_LISTED]))
                raise InputError(f"has no variable {name}; it holds {listed or 'none'}")
            entries = _matrix(name, variables[name], fields)
    else:
        entries = values.numbers_in(table_rows(read_text(path, _MOST_TEXT_BYTES), str(path)), str(path))
    if entries.dtype.kind not in "fiu":
        raise InputError(f"{path}: the variable must be a matrix of real numbers")
    return entries.reshape(()) if entries.size == 1 else entries


def read_arrays(path: Path, most_bytes: int, is_wanted: Callable[[str], bool]) -> dict[str, Array]:
    """The file's numeric arrays with wanted names. Together they may take `most_bytes` as doubles."""
    with _variables_in(path) as variables:
        wanted = {
            name: entry for name, entry in variables.items() if is_wanted(name) and _NUMERIC.fullmatch(entry.kind)
        }
        # The variable json holds bytes.
        if sum(entry.entries * (1 if name == "json" else 8) for name, entry in wanted.items()) > most_bytes:
            raise InputError(f"the arrays unpack to more than the limit of {most_bytes // 2**20} MiB")
        return {name: _dense(entry.load()) for name, entry in wanted.items()}


def _matrix(name: str, variable: _Variable, fields: list[str]) -> Array:
    """`fields` lead to it through structs."""
    _check_size(variable.entries)
    if fields and variable.kind != "struct":
        raise InputError(f"{name} is of class {variable.kind}, not a struct")
    if not fields and not _NUMERIC.fullmatch(variable.kind):
        hint = f"; name a field, as {name}.A" if variable.kind == "struct" else ""
        raise InputError(f"{name} is of class {variable.kind}, not a matrix of real numbers{hint}")
    content = variable.load()
    for field in fields:
        known = content.dtype.names or ()
        if field not in known or content.size != 1:
            raise InputError(f"{name} has no field {field}; it has {', '.join(known[:_MOST_LISTED]) or 'none'}")
        content = content[field].flat[0]
    _check_size(math.prod(content.shape))
    return _dense(content)


def _check_size(entries: int) -> None:
    if entries > values.MOST_ENTRIES:
        raise InputError(f"the variable is past the limit of {values.MOST_ENTRIES} entries")


def _dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)


@contextmanager
def _variables_in(path: Path) -> Iterator[dict[str, _Variable]]:
    """They can be loaded while the context lasts. An error in it gets the file's name."""
    suffix = path.suffix.lower()
    with opened(path) as file, warnings.catch_warnings(action="ignore"):
        try:
            yield _mat_variables(file) if suffix == ".mat" else _numpy_variables(file, suffix)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except Exception as error:  # the parsers raise a dozen unrelated types on damaged files
            hint = "; in MATLAB or Octave, save with -v7" if suffix == ".mat" else ""
            raise InputError(f"{path}: not a readable {suffix} file of numbers ({error}){hint}") from None


def _numpy_variables(file: BinaryIO, suffix: str) -> dict[str, _Variable]:
    if suffix == ".npy":
        entries = _npy_entries(file)
        file.seek(0)
        return {"array": _Variable("array", entries, partial(np.load, file, allow_pickle=False))}
    archive = NpzFile(file, allow_pickle=False)
    assert archive.zip is not None
    variables = {}
    for member in archive.zip.namelist():
        if member.endswith(".npy"):
            entries = _npy_entries(archive.zip.open(member))
            variables[member.removesuffix(".npy")] = _Variable("array", entries, partial(archive.get, member))
    return variables


def _npy_entries(file: IO[bytes]) -> int:
    """Counted in doubles, since text and records can take any number of bytes for each entry."""
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    return math.prod(shape) * max(1, dtype.itemsize // 8)


def _mat_variables(file: BinaryIO) -> dict[str, _Variable]:
    from scipy.io import whosmat

    variables = {}
    for unpacked in _mat_parts(file):
        with suppress(TypeError):  # an object, such as a state-space model, which only MATLAB can read
            for name, shape, kind in whosmat(unpacked(_HEADER_BYTES)):
                if not name.startswith("__"):
                    entries = math.prod(shape)
                    variables[name] = _Variable(kind, entries, partial(_load_mat, unpacked, name, kind, entries))
    return variables


def _load_mat(unpacked: Callable[[int], BinaryIO], name: str, kind: str, entries: int) -> Any:
    from scipy.io import loadmat

    most_bytes = _MOST_STRUCT_BYTES if kind == "struct" else _HEADER_BYTES + _MOST_ENTRY_BYTES * entries
    part = unpacked(most_bytes)
    if kind == "struct" and part.seek(0, io.SEEK_END) >= most_bytes:
        raise InputError(f"{name} unpacks to more than the limit of {most_bytes // 2**20} MiB")
    return loadmat(part, variable_names=[name])[name]


def _mat_parts(file: BinaryIO) -> Iterator[Callable[[int], BinaryIO]]:
    """For each variable, a function that gives it as a file of its own: unpacked, and cut off after so many bytes.

    So neither a large neighbour nor an object does any harm.
    """
    header = file.read(_MAT_HEADER_BYTES)
    byte_order = _BYTE_ORDERS.get(header[-4:])
    if byte_order is None:  # version 4 packs nothing, and SciPy refuses the others
        yield lambda most_bytes: file
        return

    def unpacked(start: int, length: int, most_bytes: int) -> BinaryIO:
        file.seek(start)
        content = file.read(min(length, most_bytes))
        if int.from_bytes(content[:4], byte_order) == _COMPRESSED:
            content = zlib.decompressobj().decompress(content[_TAG_BYTES:], most_bytes)
        return io.BytesIO(header + content)

    start = _MAT_HEADER_BYTES
    while len(tag := file.read(_TAG_BYTES)) == _TAG_BYTES:
        length = _TAG_BYTES + int.from_bytes(tag[4:], byte_order)
        yield partial(unpacked, start, length)
        start += length
        file.seek(start)
