"""A strategy's plain data as named arrays and JSON, and back. Only the types that the strategy lists are ever built."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import numpy as np

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.problem import Problem
from pwse_refine.search.jobs import Failure

_Data = TypeVar("_Data")
_COMMON_TYPES: dict[str, type] = {"verified set": VerifiedSet, "failure": Failure}


def packed(data: object, types: Mapping[str, type]) -> tuple[dict[str, Array], Any]:
    """The arrays, and a tree of JSON that names them."""
    tags = {kind: tag for tag, kind in (_COMMON_TYPES | dict(types)).items()}
    arrays: dict[str, Array] = {}
    names: dict[int, str] = {}

    def tree(entry: Any) -> Any:
        if isinstance(entry, np.ndarray | bytes):
            name = names.setdefault(id(entry), str(len(names)))
            arrays[name] = np.frombuffer(entry, np.uint8) if isinstance(entry, bytes) else entry
            return {"bytes" if isinstance(entry, bytes) else "array": name}
        if isinstance(entry, tuple):
            return [tree(part) for part in entry]
        if is_dataclass(entry):
            return {tags[type(entry)]: {name: tree(part) for name, part in _stored_fields(entry).items()}}
        plain = entry.item() if isinstance(entry, np.generic) else entry
        return {"float": str(plain)} if isinstance(plain, float) and not np.isfinite(plain) else plain

    return arrays, tree(data)


def unpacked(arrays: Mapping[str, Array], tree: Any, types: Mapping[str, type]) -> Any:
    """It raises a `KeyError` or a `TypeError` if the tree does not fit the types."""
    if isinstance(tree, list):
        return tuple(unpacked(arrays, part, types) for part in tree)
    if not isinstance(tree, dict):
        return tree
    ((tag, entry),) = tree.items()
    if tag == "array":
        return np.array(arrays[entry], order="C")
    if tag == "bytes":
        return arrays[entry].tobytes()
    if tag == "float":
        return float(entry)
    kind = _COMMON_TYPES.get(tag) or types[tag]
    return kind(**{name: unpacked(arrays, part, types) for name, part in entry.items()})


def as_stored(data: _Data, problem: Problem | None = None) -> _Data:
    """A copy with the memory layout that a store gives back, so that sums round alike before and after a resume.

    `problem` takes the place of a worker's copy of it.
    """
    copy: Any = data
    if isinstance(data, np.ndarray):
        copy = np.array(data, order="C")
    elif isinstance(data, np.generic):
        copy = data.item()
    elif isinstance(data, Problem):
        copy = problem
    elif isinstance(data, tuple):
        copy = tuple(as_stored(part, problem) for part in data)
    elif is_dataclass(data):
        copy = type(copy)(**{name: as_stored(part, problem) for name, part in _stored_fields(data).items()})
    return copy  # type: ignore[no-any-return]


def _stored_fields(data: Any) -> dict[str, Any]:
    return {field.name: getattr(data, field.name) for field in fields(data) if field.metadata.get("stored", True)}
