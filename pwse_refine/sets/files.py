"""Set files and partition files."""

from __future__ import annotations

import io
import json
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.partition import ConicPartition
from pwse_refine.problem.documents import read_document
from pwse_refine.problem.matrix_files import read_arrays
from pwse_refine.sets.contents import are_arrays_of, is_only_a_partition, is_only_a_set
from pwse_refine.sets.file_form import Entries
from pwse_refine.sets.kinds import form_of
from pwse_refine.sets.matrices import is_read, set_from_arrays
from pwse_refine.sets.tables import checked_table, partition_from_table, set_from_table, set_table
from pwse_refine.writing import require_replaceable, write_together

if TYPE_CHECKING:
    from pwse_refine.sets.base import ConvexSet

_MOST_BYTES = 128 * 2**20
_OF_ARRAYS = (".npz", ".mat")


def load_set(path: str | os.PathLike[str]) -> ConvexSet:
    """Read a set file: one that this package wrote, or another tool's. This does not verify the set.

    Args:
        path: A .json, .npz or .mat file. Of a proof file, it reads the set.

    Returns:
        The set.

    Examples:
        >>> safe.save("set.mat")
        >>> pwse_refine.load_set("set.mat").pieces
        6
    """
    path = Path(path)
    if path.suffix.lower() not in _OF_ARRAYS:
        table = _table_in(path)
        return set_from_table(table["set"] if _is_a_proof(table) else table)
    return _set_and_json(path)[0]


def load_partition(path: Path, n: int) -> ConicPartition:
    table = _table_in(path)
    return partition_from_table(table, n, "core" if "core" in table else "pieces")


def set_path(name: str) -> Path:
    """Checked before the work, so that a slip in the name costs nothing and overwrites no other kind of file."""
    path = Path(name)
    if path.suffix.lower() not in (".json", *_OF_ARRAYS) and not path.is_char_device():
        raise InputError(f"out: {name} must end in .json, .npz or .mat")
    require_replaceable(path, "out", "a set", _holds_a_set)
    return path


def partition_path(name: str) -> Path:
    """As `set_path`. A set file reads as a partition too, but a partition does not replace it."""
    path = Path(name)
    if path.suffix.lower() != ".json" and not path.is_char_device():
        raise InputError(f"out: {name} must end in .json, or for the duals in .zarr")
    require_replaceable(path, "out", "a partition", lambda old: is_only_a_partition(_table_in(old)))
    return path


def proof_path(name: str, field: str = "out") -> Path:
    """As `set_path`. A proof holds its set, so it may replace a set too."""
    path = Path(name)
    if path.suffix.lower() != ".json" and not path.is_char_device():
        raise InputError(f"{field}: {name} must end in .json, for a proof")
    require_replaceable(path, field, "a proof or a set", lambda old: _is_a_proof(_table_in(old)) or _holds_a_set(old))
    return path


def write_proof(safe: ConvexSet, path: str | os.PathLike[str]) -> None:
    target = proof_path(os.fspath(path))
    if safe.proof_text is None:
        raise InputError("proof: this set does not know its problem; write verify(problem, safe, proof=path)")
    write_together({target: safe.proof_text(safe)})


def _is_a_proof(table: Entries) -> bool:
    return {"problem", "set"} <= set(table) <= {"problem", "set", "tube"}


def write_set(safe: ConvexSet, path: str | os.PathLike[str]) -> None:
    target = set_path(os.fspath(path))
    write_together({target: set_bytes(safe, target)})


def set_bytes(safe: ConvexSet, path: Path) -> bytes:
    return table_bytes(set_table(safe) | dict(safe.described), path, safe.plant)


def table_bytes(table: Mapping[str, Any], path: Path, plant: Mapping[str, Array]) -> bytes:
    """JSON, `.npz` or `.mat`, by the file's ending. The last two get the plant's arrays too."""
    text = json.dumps(table, allow_nan=False).encode()
    ending = path.suffix.lower()
    if ending not in _OF_ARRAYS:
        return text + b"\n"
    as_read = set_from_table(table)
    arrays: dict[str, Any] = form_of(as_read).arrays(as_read) | {"json": np.frombuffer(text, np.uint8)}
    arrays |= plant
    buffer = io.BytesIO()
    if ending == ".npz":
        np.savez_compressed(buffer, **arrays)
    else:
        from scipy.io import savemat

        # MATLAB pages along the last axis.
        savemat(buffer, {k: np.moveaxis(a, 0, 2) if a.ndim == 3 else a for k, a in arrays.items()}, oned_as="column")
    return buffer.getvalue()


def _table_in(path: Path) -> Entries:
    return checked_table(read_document(path, _MOST_BYTES))


def _set_and_json(path: Path) -> tuple[ConvexSet, Entries]:
    """The set in a file of arrays, and the table in its variable `json`, which is empty if there is none."""
    arrays = read_arrays(path, _MOST_BYTES, is_read)
    try:
        embedded = json.loads(arrays["json"].astype(np.uint8).tobytes()) if "json" in arrays else {}
    except (ValueError, RecursionError):
        raise InputError(f"{path}: the variable json does not hold JSON") from None
    return set_from_arrays(arrays, checked_table(embedded), matlab=path.suffix.lower() == ".mat"), embedded


def _holds_a_set(path: Path) -> bool:
    """Arrays with no `json` may be a model's A and b. Arrays that contradict it have been edited."""
    if path.suffix.lower() not in _OF_ARRAYS:
        return is_only_a_set(_table_in(path))
    safe, embedded = _set_and_json(path)
    return is_only_a_set(embedded) and not safe.contradiction and are_arrays_of(safe, _variables_in(path))


def _variables_in(path: Path) -> list[str]:
    """All of them, whatever their class."""
    if path.suffix.lower() == ".npz":
        with zipfile.ZipFile(path) as archive:
            return [name.removesuffix(".npy") for name in archive.namelist()]
    from scipy.io import whosmat

    try:
        return [name for name, _, _ in whosmat(os.fspath(path))]
    except TypeError:
        raise InputError(f"{path}: it holds an object, which only MATLAB can read") from None
