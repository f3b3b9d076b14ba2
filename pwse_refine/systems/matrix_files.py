"""Matrices that a problem file names in a `.mat`, `.npz` or `.csv` file. Nothing is unpickled."""

from __future__ import annotations

import csv
import io
import json
import math
import re
import zipfile
from pathlib import Path

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.errors import InputError
from pwse_refine.systems import values
from pwse_refine.systems.documents import read_bytes, read_text

REFERENCE = re.compile(r"(?P<file>.{1,1000}\.(?P<kind>mat|npz|csv))(\s*:\s*(?P<variable>\w+))?", re.IGNORECASE)
MOST_BYTES = 16 * 2**20
_MOST_ENTRIES = values.MOST_CONSTRAINTS * values.MOST_STATES


def read_matrix(reference: re.Match[str], folder: Path, key: str) -> Array:
    """The matrix of "file.mat:variable". The variable defaults to the key's own name, or to the only one."""
    path, kind = folder / reference["file"].replace("\\", "/"), reference["kind"].lower()
    entries = _csv(path) if kind == "csv" else _variable(path, reference["variable"], key, MOST_BYTES, _MOST_ENTRIES)
    if entries.dtype.kind not in "fiu":
        raise InputError(f"{path}: the variable must be a matrix of real numbers")
    return entries.reshape(()) if entries.size == 1 else entries


def read_json_variable(path: Path, variable: str, most_bytes: int) -> object:
    """A JSON document that is stored as an array of bytes."""
    try:
        return json.loads(_variable(path, variable, variable, most_bytes, most_bytes).tobytes())
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError):
        raise InputError(f"{path}: the variable {variable} does not hold JSON") from None


def _variable(path: Path, variable: str | None, key: str, most_bytes: int, most_entries: int) -> Array:
    data, kind = io.BytesIO(read_bytes(path, most_bytes)), path.suffix.lower()
    try:
        return (_mat if kind == ".mat" else _npz)(data, variable, key, most_entries)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except NotImplementedError:
        raise InputError(f"{path}: this format cannot be read; in MATLAB, save with -v7") from None
    except Exception as error:  # the parsers raise a dozen unrelated types on damaged files
        raise InputError(f"{path}: not a readable {kind} file of numbers ({error})") from None


def _chosen(names: list[str], variable: str | None, key: str) -> str:
    name = variable or (names[0] if len(names) == 1 else key)
    if name not in names:
        raise InputError(f"has no variable {name}; it holds {', '.join(map(values.shown, names[:10])) or 'none'}")
    return name


def _check_size(entries: int, most: int) -> None:
    if entries > most:
        raise InputError(f"the variable is past the limit of {most} entries")


def _mat(data: io.BytesIO, variable: str | None, key: str, most_entries: int) -> Array:
    from scipy.io import loadmat, whosmat
    from scipy.sparse import issparse

    listed = {name: (shape, kind) for name, shape, kind in whosmat(data)}
    name = _chosen(list(listed), variable, key)
    shape, kind = listed[name]
    _check_size(math.prod(shape), most_entries)
    if not re.fullmatch(r"double|single|sparse|u?int\d+", kind):
        raise InputError(f"{name} is of class {kind}, not a matrix of real numbers")
    data.seek(0)
    found = loadmat(data, variable_names=[name])[name]
    return np.asarray(found.toarray() if issparse(found) else found)


def _npz(data: io.BytesIO, variable: str | None, key: str, most_entries: int) -> Array:
    with zipfile.ZipFile(data) as archive:
        member = _chosen([name.removesuffix(".npy") for name in archive.namelist()], variable, key) + ".npy"
        _check_size(archive.getinfo(member).file_size // 9, most_entries)
        return np.asarray(np.load(io.BytesIO(archive.read(member)), allow_pickle=False))


def _csv(path: Path) -> Array:
    lines = [line.strip() for line in read_text(path, 2**20).split("\n")]
    # A comment needs its space: a spreadsheet's "#N/A" must not make a row vanish.
    lines = [line for line in lines if line.strip(",; \t") and not f"{line} ".lower().startswith(("# ", "sep="))]
    delimiter = next((mark for mark in ";\t," if any(mark in line for line in lines)), " ")
    try:
        rows = list(csv.reader((line.rstrip(delimiter) for line in lines), delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{path}: not valid CSV: {error}") from None
    if not rows:
        raise InputError(f"{path}: the file holds no numbers")
    if delimiter == ";":  # spreadsheets choose semicolons exactly where the comma is the decimal mark
        rows = [[cell.replace(",", ".") for cell in row] for row in rows]
    return values.numbers_in(rows, str(path))
