"""Each result as a record, and back. The names in quotes are the stored format, and never change: see docs/store.md."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.prepare.bounds import KernelBound
from pwse_refine.prepare.centring import Centred
from pwse_refine.prepare.reduction.euler_step import WithEulerStep
from pwse_refine.prepare.reduction.reduced import Reduction
from pwse_refine.problem.problem import Problem
from pwse_refine.search.model_record import MODEL_AXES, model_arrays, model_of, model_values
from pwse_refine.search.records import Record, arrays_of

_SET_VALUES = ("volume", "pieces", "proved", "problem", "whole", "volume_error")
_CENTRE_VALUES = ("resting", "symmetric", "margin", "share")


def set_record(kept: VerifiedSet) -> Record:
    values = {name: getattr(kept, name) for name in _SET_VALUES}
    return Record({"json": np.frombuffer(kept.text, np.uint8)}, values, {"json": ("byte",)})


def set_of(record: Record) -> VerifiedSet:
    return VerifiedSet(record.arrays["json"].tobytes(), **record.values)


def _with_sets(record: Record, **sets: VerifiedSet | None) -> Record:
    """Each set is an array of bytes, and has its values under the same name."""
    inner = {name: set_record(kept) for name, kept in sets.items() if kept}
    arrays = {**record.arrays, **{name: part.arrays["json"] for name, part in inner.items()}}
    values = {**record.values, **{name: part.values for name, part in inner.items()}}
    return Record(arrays, values, {**record.dimensions, **{name: (f"{name}_byte",) for name in inner}})


def _set_in(record: Record, name: str) -> VerifiedSet | None:
    return set_of(Record({"json": record.arrays[name]}, record.values[name])) if name in record.arrays else None


def outline_record(outline: Mapping[str, Array]) -> Record:
    return Record(outline, {}, {"H": ("facet", "state"), "h": ("facet",), "center": ("state",)})


def reduction_record(reduction: Reduction) -> Record:
    axes = {"lines": ("line", "state"), "far": ("limit",), "window": ("side", "kept"), "rays": ("ray", "kept")}
    values: dict[str, Any] = {"step_factor": reduction.step_factor}
    if euler := reduction.euler:
        center = None if euler.center is None else euler.center.tolist()
        values["euler"] = {"length": euler.length, "contraction": euler.contraction, "center": center}
    return Record(arrays_of(reduction, axes), values, axes)


def reduction_of(record: Record, problem: Problem) -> Reduction:
    euler = None
    if step := record.values.get("euler"):
        center = None if step["center"] is None else np.array(step["center"], float)
        euler = WithEulerStep(step["length"], step["contraction"], center)
    return Reduction(problem, step_factor=record.values["step_factor"], euler=euler, **record.arrays)


def centre_record(centred: Centred) -> Record:
    gains = {"gains": ("mode", "input", "coordinate")}
    arrays = model_arrays(centred.model) | arrays_of(centred, gains) | {"H": centred.limits.H, "h": centred.limits.h}
    values = model_values(centred.model) | {name: getattr(centred, name) for name in _CENTRE_VALUES}
    axes = {**MODEL_AXES, **gains, "H": ("facet", "coordinate"), "h": ("facet",)}
    return _with_sets(Record(arrays, values | {"notes": list(centred.notes)}, axes), ellipsoid=centred.ellipsoid)


def centre_of(record: Record) -> Centred:
    return Centred(
        model_of(record),
        Halfspaces(record.arrays["H"], record.arrays["h"]),
        gains=record.arrays.get("gains"),
        ellipsoid=_set_in(record, "ellipsoid"),
        notes=tuple(record.values["notes"]),
        **{name: record.values[name] for name in _CENTRE_VALUES},
    )


def bound_record(bound: KernelBound) -> Record:
    axes = {"H": ("facet", "coordinate"), "h": ("facet",)}
    record = Record(arrays_of(bound.rows, axes), {"volume": bound.volume, "converged": bound.converged}, axes)
    return _with_sets(record, maximal=bound.maximal, sliced=bound.sliced)


def bound_of(record: Record) -> KernelBound:
    rows = Halfspaces(record.arrays["H"], record.arrays["h"])
    sets = _set_in(record, "maximal"), _set_in(record, "sliced")
    return KernelBound(rows, record.values["volume"], record.values["converged"], *sets)
