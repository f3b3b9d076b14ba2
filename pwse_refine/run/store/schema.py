"""Each result as a record, and back. The names in quotes are the stored format, and never change: see docs/store.md."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.methods.hull.results import HullResults
from pwse_refine.methods.piecewise.program.duals import Duals
from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.refinement.edits import EditableFan
from pwse_refine.methods.piecewise.refinement.fitting import Solved
from pwse_refine.methods.piecewise.results import Member
from pwse_refine.methods.polytope.bound import KernelBound
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.fan import Fan
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.prepare.centring import Centred
from pwse_refine.prepare.reduction.euler_step import WithEulerStep
from pwse_refine.prepare.reduction.reduced import Reduction
from pwse_refine.problem.model import Model
from pwse_refine.problem.problem import Problem
from pwse_refine.search.records import Record

Axes = Mapping[str, tuple[str, ...]]

_MODEL: Axes = {
    "A": ("mode", "next_coordinate", "coordinate"),
    "B": ("mode", "next_coordinate", "input"),
    "drift": ("mode", "next_coordinate"),
    "pushes": ("mode", "summand", "point", "next_coordinate"),
    "F": ("state_limit", "coordinate"),
    "f": ("state_limit",),
    "J": ("input_limit", "coordinate"),
    "G": ("input_limit", "input"),
    "g": ("mode", "input_limit"),
    "center": ("state",),
    "W": ("state", "coordinate"),
    "trim": ("mode", "plant_input"),
    "input_scale": ("plant_input",),
}
_FAN: Axes = {"rays": ("ray", "coordinate"), "cells": ("cell", "corner")}
_DUALS: Axes = {
    "directions": ("binding_cut", "coordinate"),
    "modes": ("binding_cut",),
    "weights": ("binding_cut",),
    "state_limits": ("state_limit",),
    "input_limits": ("input_limit",),
    "walls": ("wall",),
    "ray_loads": ("ray",),
    "ray_pulls": ("ray", "coordinate"),
}
_FAN_PROBLEM: Axes = {
    "kernel": ("facet", "coordinate"),
    "frame": ("shown_coordinate", "axis"),
    "domain": ("simplex", "corner", "shown_coordinate"),
    "plus": ("vertex", "coordinate"),
}
_SET_VALUES = ("volume", "pieces", "proved", "problem", "whole", "volume_error")
_CENTRE_VALUES = ("resting", "symmetric", "margin", "share")


def _arrays(holder: object, axes: Axes) -> dict[str, Array]:
    return {name: getattr(holder, name) for name in axes if getattr(holder, name) is not None}


def set_record(kept: VerifiedSet) -> Record:
    values = {name: getattr(kept, name) for name in _SET_VALUES}
    return Record({"json": np.frombuffer(kept.text, np.uint8)}, values, {"json": ("byte",)})


def set_of(record: Record) -> VerifiedSet:
    return VerifiedSet(record.arrays["json"].tobytes(), **record.values)


def _with_sets(record: Record, **sets: VerifiedSet | None) -> Record:
    """Each set is an array of bytes, and has its values under the same name."""
    inner = {name: set_record(kept) for name, kept in sets.items() if kept}
    arrays = {**record.arrays, **{name: own.arrays["json"] for name, own in inner.items()}}
    values = {**record.values, **{name: own.values for name, own in inner.items()}}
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
    return Record(_arrays(reduction, axes), values, axes)


def reduction_of(record: Record, problem: Problem) -> Reduction:
    euler = None
    if step := record.values.get("euler"):
        center = None if step["center"] is None else np.array(step["center"], float)
        euler = WithEulerStep(step["length"], step["contraction"], center)
    return Reduction(problem, step_factor=record.values["step_factor"], euler=euler, **record.arrays)


def _model_of(record: Record) -> Model:
    arrays = {name: record.arrays[name] for name in _MODEL}
    return Model(mode_known=record.values["mode_known"], measured=record.values["measured"], **arrays)


def _model_values(model: Model) -> dict[str, Any]:
    return {"mode_known": bool(model.mode_known), "measured": bool(model.measured)}


def centre_record(centred: Centred) -> Record:
    gains = {"gains": ("mode", "input", "coordinate")}
    arrays = _arrays(centred.model, _MODEL) | _arrays(centred, gains) | {"H": centred.limits.H, "h": centred.limits.h}
    values = _model_values(centred.model) | {name: getattr(centred, name) for name in _CENTRE_VALUES}
    axes = {**_MODEL, **gains, "H": ("facet", "coordinate"), "h": ("facet",)}
    return _with_sets(Record(arrays, values | {"notes": list(centred.notes)}, axes), ellipsoid=centred.ellipsoid)


def centre_of(record: Record) -> Centred:
    return Centred(
        _model_of(record),
        Halfspaces(record.arrays["H"], record.arrays["h"]),
        gains=record.arrays.get("gains"),
        ellipsoid=_set_in(record, "ellipsoid"),
        notes=tuple(record.values["notes"]),
        **{name: record.values[name] for name in _CENTRE_VALUES},
    )


def bound_record(bound: KernelBound) -> Record:
    axes = {"H": ("facet", "coordinate"), "h": ("facet",)}
    record = Record(_arrays(bound.rows, axes), {"volume": bound.volume, "converged": bound.converged}, axes)
    return _with_sets(record, maximal=bound.maximal, sliced=bound.sliced)


def bound_of(record: Record) -> KernelBound:
    rows = Halfspaces(record.arrays["H"], record.arrays["h"])
    sets = _set_in(record, "maximal"), _set_in(record, "sliced")
    return KernelBound(rows, record.values["volume"], record.values["converged"], *sets)


def fan_problem_record(fan_problem: FanProblem) -> Record:
    arrays = _arrays(fan_problem.model, _MODEL) | _arrays(fan_problem, _FAN_PROBLEM)
    values = {"states": fan_problem.states, "symmetric": bool(fan_problem.symmetric), "margin": fan_problem.margin}
    return Record(arrays, values | _model_values(fan_problem.model), {**_MODEL, **_FAN_PROBLEM})


def fan_problem_of(record: Record, problem: Problem, solver: str) -> FanProblem:
    arrays = record.arrays
    shapes = arrays["kernel"], arrays["frame"], arrays.get("domain"), arrays.get("plus")
    return FanProblem(problem, _model_of(record), record.values["symmetric"], record.values["margin"], solver, *shapes)


def fan_record(fan: Fan) -> Record:
    return Record(_arrays(fan, _FAN), {}, _FAN)


def fan_of(record: Record) -> Fan:
    return Fan(record.arrays["rays"], record.arrays["cells"])


def member_record(member: Member) -> Record:
    solved = member.solved
    fan = solved.partition
    own = {"C": ("cell", "corner", "other_corner"), "cut_directions": ("cut", "coordinate"), "cut_modes": ("cut",)}
    duals = {f"dual_{name}": array for name, array in _arrays(solved.duals, _DUALS).items()}
    axes = {**_FAN, **own, **{f"dual_{name}": names for name, names in _DUALS.items()}}
    values = {"candidate": member.candidate, "score": solved.score, "pieces": fan.pieces, "key": fan.key}
    return Record(_arrays(fan, _FAN) | _arrays(solved, own) | duals, values, axes)


def member_of(record: Record) -> Member:
    arrays = record.arrays
    values = record.values
    fan = EditableFan(arrays["rays"], arrays["cells"], values["pieces"])
    duals = Duals(**{name: arrays[f"dual_{name}"] for name in _DUALS})
    solved = Solved(fan, arrays["C"], values["score"], duals, arrays["cut_directions"], arrays["cut_modes"])
    return Member(values["candidate"], solved)


def hull_record(results: HullResults) -> Record:
    axes = {
        "volumes": ("round",),
        "state_limits": ("round", "state_limit"),
        "input_limits": ("round", "input_limit"),
        "modes": ("round", "mode"),
        "disturbance": ("round",),
    }
    return Record(_arrays(results, axes), {}, axes)


def hull_of(record: Record) -> HullResults:
    return HullResults(**record.arrays)


def table_record(table: Array, row_name: str) -> Record:
    names = table.dtype.names or ()
    return Record({name: table[name] for name in names}, {}, dict.fromkeys(names, (row_name,)))
