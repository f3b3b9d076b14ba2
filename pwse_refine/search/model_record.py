"""A model as part of a record. The names in quotes are the stored format, and never change."""

from __future__ import annotations

from typing import Any

from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.model import Model
from pwse_refine.search.records import Axes, Record

MODEL_AXES: Axes = {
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
_FIELDS = {"pushes": "generators"}  # of `Model`, where they differ from the stored names


def model_arrays(model: Model) -> dict[str, Array]:
    return {name: getattr(model, _FIELDS.get(name, name)) for name in MODEL_AXES}


def model_values(model: Model) -> dict[str, Any]:
    return {"mode_known": bool(model.mode_known), "measured": bool(model.measured)}


def model_of(record: Record) -> Model:
    arrays = {_FIELDS.get(name, name): record.arrays[name] for name in MODEL_AXES}
    return Model(mode_known=record.values["mode_known"], measured=record.values["measured"], **arrays)
