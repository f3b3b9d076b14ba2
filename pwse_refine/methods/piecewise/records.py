"""Partitions and their duals as records, and back. The names in quotes are the stored format, and never change."""

from __future__ import annotations

from typing import Any

from pwse_refine.methods.piecewise.program.duals import Duals
from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.refinement.edits import EditableFan
from pwse_refine.methods.piecewise.refinement.fitting import Solved
from pwse_refine.methods.piecewise.results import Member
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.fan import Fan
from pwse_refine.problem.problem import Problem
from pwse_refine.search.model_record import MODEL_AXES, model_arrays, model_of, model_values
from pwse_refine.search.records import Axes, Record, arrays_of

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


def fan_problem_record(fan_problem: FanProblem) -> Record:
    arrays = model_arrays(fan_problem.model) | arrays_of(fan_problem, _FAN_PROBLEM)
    values: dict[str, Any] = {
        "states": fan_problem.states,
        "symmetric": bool(fan_problem.symmetric),
        "margin": fan_problem.margin,
    }
    if fan_problem.first_input_row is not None:
        values["first_input_row"] = fan_problem.first_input_row
    return Record(arrays, values | model_values(fan_problem.model), {**MODEL_AXES, **_FAN_PROBLEM})


def stored_fan_problem(record: Record, problem: Problem, solver: str) -> FanProblem:
    arrays = record.arrays
    values = record.values
    model = model_of(record)
    shapes = arrays["kernel"], arrays["frame"], arrays.get("domain"), arrays.get("plus")
    first_input_row = values.get("first_input_row")
    if first_input_row is None and model.n > problem.n:  # in earlier stores they follow the state limits and a box
        first_input_row = len(problem.state.h) + 2 * problem.n
    return FanProblem(problem, model, values["symmetric"], values["margin"], solver, *shapes, first_input_row)


def fan_record(fan: Fan) -> Record:
    return Record(arrays_of(fan, _FAN), {}, _FAN)


def fan_of(record: Record) -> Fan:
    return Fan(record.arrays["rays"], record.arrays["cells"])


def member_record(member: Member) -> Record:
    solved = member.solved
    fan = solved.partition
    of_set = {"C": ("cell", "corner", "other_corner"), "cut_directions": ("cut", "coordinate"), "cut_modes": ("cut",)}
    duals = {f"dual_{name}": array for name, array in arrays_of(solved.duals, _DUALS).items()}
    axes = {**_FAN, **of_set, **{f"dual_{name}": names for name, names in _DUALS.items()}}
    values = {"candidate": member.candidate, "score": solved.score, "pieces": fan.pieces, "key": fan.key}
    return Record(arrays_of(fan, _FAN) | arrays_of(solved, of_set) | duals, values, axes)


def member_of(record: Record) -> Member:
    arrays = record.arrays
    values = record.values
    fan = EditableFan(arrays["rays"], arrays["cells"], values["pieces"])
    duals = Duals(**{name: arrays[f"dual_{name}"] for name in _DUALS})
    solved = Solved(fan, arrays["C"], values["score"], duals, arrays["cut_directions"], arrays["cut_modes"])
    return Member(values["candidate"], solved)


def table_record(table: Array, row_name: str) -> Record:
    names = table.dtype.names or ()
    return Record({name: table[name] for name in names}, {}, dict.fromkeys(names, (row_name,)))
