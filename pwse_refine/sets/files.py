"""Set files and partition files, in the user's coordinates."""

from __future__ import annotations

import io
import json
import os
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.errors import InputError
from pwse_refine.geometry.partition import ConicPartition
from pwse_refine.sets.base import ConvexSet, real_array
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.piecewise import PiecewiseSemiEllipsoid
from pwse_refine.sets.polytope import Polytope
from pwse_refine.systems.documents import read_document
from pwse_refine.systems.matrix_files import read_json_variable

FORMAT = 1
_MOST_BYTES = 128 * 2**20


def set_table(found: ConvexSet) -> dict[str, Any]:
    """The set as plain JSON."""
    table: dict[str, Any] = {"format": FORMAT, "center": found.center.tolist()}
    if isinstance(found, Polytope):
        table |= {"H": found.H.tolist(), "h": found.h.tolist()}
    elif isinstance(found, Ellipsoid):
        table["pieces"] = [{"H": [], "Q": found.Q.tolist()}]
    elif isinstance(found, PiecewiseSemiEllipsoid):
        support = found.in_form("support")
        pieces = zip(support.partition.cones, support.Q, strict=True)
        table["pieces"] = [{"H": cone.H.tolist(), "Q": Q.tolist()} for cone, Q in pieces]
    return table | {"certificate": dict(found.certificate)}


def set_from_table(table: object) -> ConvexSet:
    entries = _checked(table)
    center = real_array(_required(entries, "center"), "center", (None,))
    n = len(center)
    if n == 0:
        raise InputError("center: it is empty")
    found: ConvexSet
    if "pieces" not in entries:
        found = Polytope(real_array(_required(entries, "H"), "H", (None, n)), _required(entries, "h"), center)
    else:
        partition = _partition(entries, n)
        Q = [real_array(_required(p, "Q", f"pieces[{k}]."), f"pieces[{k}].Q", (n, n)) for k, p in _pieces(entries)]
        found = PiecewiseSemiEllipsoid(partition, Q, "support", center)
        if len(Q) == 1 and not partition.cones[0].H.any():
            with suppress(InputError):  # if Q is not definite, the verifier will say so
                found = Ellipsoid(Q[0], center)
    certificate = entries.get("certificate") or {}
    if not isinstance(certificate, Mapping):
        raise InputError("certificate: expected a table of keys")
    found.certificate = certificate
    return found


def load_set(path: str | os.PathLike[str]) -> ConvexSet:
    """Read a set that `export` or `solve` wrote, as JSON, `.npz` or `.mat`."""
    path = Path(path)
    if path.suffix.lower() in (".npz", ".mat"):
        return set_from_table(read_json_variable(path, "json", _MOST_BYTES))
    return set_from_table(read_document(path, _MOST_BYTES))


def load_partition(path: Path, n: int) -> ConicPartition:
    return _partition(_checked(read_document(path, _MOST_BYTES)), n)


def set_path(name: str) -> Path:
    """Checked before the work, so that a slip in the name costs nothing and overwrites no other kind of file."""
    path = Path(name)
    if path.suffix.lower() not in (".json", ".npz", ".mat") and not path.is_char_device():
        raise InputError(f"out: {name} must end in .json, .npz or .mat")
    if not path.resolve().parent.is_dir():
        raise InputError(f"out: the folder {path.parent} does not exist")
    return path


def save_set(table: Mapping[str, Any], path: Path) -> None:
    """Write JSON, `.npz` or `.mat`, by the file's ending."""
    text, buffer = json.dumps(table, allow_nan=False), io.BytesIO()
    ending = path.suffix.lower()
    if ending not in (".npz", ".mat"):
        buffer.write(text.encode() + b"\n")
    else:
        arrays: dict[str, Any] = _arrays(set_from_table(table)) | {"json": np.frombuffer(text.encode(), np.uint8)}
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


def _arrays(found: ConvexSet) -> dict[str, Array]:
    """Plain arrays. `R` and `C` make membership a few lines in any language: see docs/commands.md."""
    if isinstance(found, Polytope):
        return {"center": found.center, "H": found.H, "h": found.h}
    if isinstance(found, Ellipsoid):
        return {"center": found.center, "H": np.zeros((1, 0, found.n)), "Q": found.Q[None]}
    assert isinstance(found, PiecewiseSemiEllipsoid)
    cones, function = found.partition.cones, found.function
    rows = max(len(cone.H) for cone in cones)
    H = np.array([np.pad(cone.H, ((0, rows - len(cone.H)), (0, 0))) for cone in cones])
    cells = function.rounded[0]
    return {"center": found.center, "H": H, "Q": found.Q, "R": cells.fan.R @ function.to_round, "C": cells.C}


def _checked(table: object) -> Mapping[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError("the file: expected a table of keys")
    version = table.get("format", FORMAT)
    if not isinstance(version, int) or version > FORMAT:
        raise InputError(f"format: the file has format {version!r:.20}, but this release reads up to {FORMAT}; upgrade")
    return table


def _required(table: object, key: str, prefix: str = "") -> Any:
    if not isinstance(table, Mapping) or key not in table:
        raise InputError(f"{prefix}{key}: missing")
    return table[key]


def _pieces(table: Mapping[str, Any]) -> list[tuple[int, object]]:
    pieces = _required(table, "pieces")
    if not isinstance(pieces, list) or not pieces:
        raise InputError("pieces: expected a list of at least one table")
    return list(enumerate(pieces))


def _partition(table: Mapping[str, Any], n: int) -> ConicPartition:
    return ConicPartition(
        real_array(_required(piece, "H", f"pieces[{k}]."), f"pieces[{k}].H", (None, n)) for k, piece in _pieces(table)
    )
