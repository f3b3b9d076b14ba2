"""Set files and partition files."""

from __future__ import annotations

import io
import json
import os
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.errors import InputError
from pwse_refine.geometry.partition import ConicPartition
from pwse_refine.sets.file_form import form_of
from pwse_refine.sets.matrices import is_read, set_from_arrays
from pwse_refine.sets.tables import checked_table, partition_from_table, set_from_table, set_table
from pwse_refine.systems import values
from pwse_refine.systems.documents import read_document
from pwse_refine.systems.matrix_files import read_arrays

if TYPE_CHECKING:
    from pwse_refine.sets.base import ConvexSet

_MOST_BYTES = 128 * 2**20


def load_set(path: str | os.PathLike[str]) -> ConvexSet:
    """Read a set file: one that this package wrote, or another tool's. This does not verify the set.

    Args:
        path: A .json, .npz or .mat file.

    Returns:
        The set.

    Examples:
        >>> safe.save("set.mat")
        >>> pwse_refine.load_set("set.mat").pieces
        6
    """
    path = Path(path)
    if path.suffix.lower() not in (".npz", ".mat"):
        return set_from_table(read_document(path, _MOST_BYTES))
    arrays = read_arrays(path, _MOST_BYTES, is_read)
    try:
        embedded = json.loads(arrays["json"].astype(np.uint8).tobytes()) if "json" in arrays else {}
    except (ValueError, RecursionError):
        raise InputError(f"{path}: the variable json does not hold JSON") from None
    return set_from_arrays(arrays, checked_table(embedded), matlab=path.suffix.lower() == ".mat")


def load_partition(path: Path, n: int) -> ConicPartition:
    table = checked_table(read_document(path, _MOST_BYTES))
    return partition_from_table(table, n, "core" if "core" in table else "pieces")


def set_path(name: str) -> Path:
    """Checked before the work, so that a slip in the name costs nothing and overwrites no other kind of file."""
    path = Path(name)
    if path.suffix.lower() not in (".json", ".npz", ".mat") and not path.is_char_device():
        raise InputError(f"out: {name} must end in .json, .npz or .mat")
    if not path.resolve().parent.is_dir():
        raise InputError(f"out: the folder {path.parent} does not exist")
    if _is_problem(path):
        raise InputError(f"out: {name} is a problem file, and is not overwritten; choose another name")
    return path


def write_set(found: ConvexSet, path: str | os.PathLike[str]) -> None:
    save_set(set_table(found) | dict(found.described), set_path(os.fspath(path)), found.plant)


def save_set(table: Mapping[str, Any], path: Path, plant: Mapping[str, Array]) -> None:
    """Write JSON, `.npz` or `.mat`, by the file's ending. The last two get the plant's arrays too."""
    text = json.dumps(table, allow_nan=False)
    buffer = io.BytesIO()
    ending = path.suffix.lower()
    if ending not in (".npz", ".mat"):
        buffer.write(text.encode() + b"\n")
    else:
        as_read = set_from_table(table)
        arrays: dict[str, Any] = form_of(as_read).arrays(as_read) | {"json": np.frombuffer(text.encode(), np.uint8)}
        arrays |= plant
        if ending == ".npz":
            np.savez_compressed(buffer, **arrays)
        else:
            from scipy.io import savemat

            # MATLAB pages along the last axis.
            savemat(
                buffer, {k: np.moveaxis(a, 0, 2) if a.ndim == 3 else a for k, a in arrays.items()}, oned_as="column"
            )
    write_whole(path, buffer.getvalue())


def write_whole(path: Path, content: bytes) -> None:
    """Replace the file in one step, so that a failure leaves the old one as it was."""
    try:
        if path.exists() and not path.is_file():  # a pipe or a device
            path.write_bytes(content)
            return
        with tempfile.TemporaryDirectory(dir=path.resolve().parent, prefix=".pwse-") as folder:
            (Path(folder) / "new").write_bytes(content)
            (Path(folder) / "new").replace(path.resolve())
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def _is_problem(path: Path) -> bool:
    with suppress(InputError):
        if path.is_file() and isinstance(held := read_document(path, values.MOST_BYTES), dict):
            return "system" in map(str.lower, held)
    return False
