"""The search's plain data as named arrays and JSON, and back. Only the classes listed here are ever built."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.baselines.bound import KernelBound
from pwse_refine.baselines.centring import Centred
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.geometry.fan import Fan
from pwse_refine.geometry.halfspaces import Halfspaces
from pwse_refine.reduction.reduced import Reduction
from pwse_refine.refinement import stages
from pwse_refine.refinement.ascending import Climb
from pwse_refine.refinement.edits import Edit, EditableFan
from pwse_refine.refinement.fitting import Fit, Outcome, Solved
from pwse_refine.refinement.wandering import Breath
from pwse_refine.sdp.duals import Duals
from pwse_refine.sdp.fan_program import Cuts, Multipliers
from pwse_refine.sdp.setting import Setting
from pwse_refine.search.part import Lane
from pwse_refine.sets.fan_set import FanSet
from pwse_refine.systems.model import Model
from pwse_refine.systems.problem import Problem

_Data = TypeVar("_Data")
_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for kinds in (
        (Reduction, Model, Halfspaces, Centred, KernelBound, Setting, VerifiedSet),
        (Fan, EditableFan, FanSet, Edit, Cuts, Multipliers, Duals, Solved, Fit, Climb, Breath, Lane),
        (stages.Terms, stages.Judged, stages.Seeding, stages.Drafting, stages.Climbing, stages.Wandering),
        (stages.Solving, stages.Proving),
    )
    for kind in kinds
}
_RETIRED = {("Terms", "rival")}  # fields that stores may hold, and nothing reads


def packed(data: object) -> tuple[dict[str, Array], Any]:
    arrays: dict[str, Array] = {}
    names: dict[int, str] = {}

    def tree(entry: Any) -> Any:
        if isinstance(entry, np.ndarray | bytes):
            name = names.setdefault(id(entry), str(len(names)))
            arrays[name] = np.frombuffer(entry, np.uint8) if isinstance(entry, bytes) else entry
            return {"bytes" if isinstance(entry, bytes) else "array": name}
        if isinstance(entry, Problem | Outcome):
            return {"outcome": int(entry)} if isinstance(entry, Outcome) else {"problem": None}
        if isinstance(entry, tuple):
            return [tree(part) for part in entry]
        if type(entry).__name__ in _CLASSES:
            return {type(entry).__name__: {field.name: tree(getattr(entry, field.name)) for field in fields(entry)}}
        plain = entry.item() if isinstance(entry, np.generic) else entry
        return {"float": str(plain)} if isinstance(plain, float) and not np.isfinite(plain) else plain

    return arrays, tree(data)


def unpacked(arrays: Mapping[str, Array], tree: Any, problem: Problem) -> Any:
    """A problem is never packed: `problem` takes its place."""
    if isinstance(tree, list):
        return tuple(unpacked(arrays, part, problem) for part in tree)
    if not isinstance(tree, dict):
        return tree
    ((kind, entry),) = tree.items()
    if kind in ("array", "bytes"):
        return np.array(arrays[entry], order="C") if kind == "array" else arrays[entry].tobytes()
    if kind in ("problem", "outcome", "float"):
        return problem if kind == "problem" else Outcome(entry) if kind == "outcome" else float(entry)
    kept = {name: part for name, part in entry.items() if (kind, name) not in _RETIRED}
    return _CLASSES[kind](**{name: unpacked(arrays, part, problem) for name, part in kept.items()})


def as_stored(data: _Data, problem: Problem) -> _Data:
    """A copy with the memory layout that a store gives back, so that sums round alike before and after a resume."""
    copy: _Data = unpacked(*packed(data), problem)
    return copy
