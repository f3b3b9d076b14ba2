"""The keys of a problem that depend on each other, read and checked."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pwse_refine.errors import InputError
from pwse_refine.problem import dynamics, limits, values
from pwse_refine.problem.limits import Limits, read_limits
from pwse_refine.problem.modes import Mode
from pwse_refine.problem.sampling import Plant
from pwse_refine.problem.switching import stated_rule

_DISTURBANCE_KEYS = ("E", *limits.KEYS, "measured", "held")


def read_plant(given: Mapping[str, Any], disturbance: object) -> Plant:
    entries = None if disturbance is None else values.table(disturbance, "disturbance", _DISTURBANCE_KEYS)
    modes = dynamics.read_modes(given, entries)
    entries = entries or {}
    own = read_limits({key: entries[key] for key in limits.KEYS if key in entries}, "disturbance", modes[0].E.shape[1])
    return Plant(modes, own, values.flag(entries.get("measured", False), "disturbance.measured"))


def is_mixed(given: Mapping[str, Any], mode_known: bool) -> bool:
    """Whether the continuous plant may be any mixture of its modes. With no input, `mode_known` may be left out."""
    if rule := stated_rule(given):
        if values.flag(given.get("between_modes", False), "system.between_modes"):
            raise InputError(f"system.between_modes: with {rule}, each edge has one of the listed modes; leave it out")
        return False
    is_unknown = not values.flag(given.get("mode_known", mode_known), "system.mode_known")
    is_mixed = values.flag(given.get("between_modes", is_unknown), "system.between_modes")
    if is_mixed and not is_unknown and "mode_known" in given:
        raise InputError("system.between_modes: it needs mode_known = false; a known mode is one of those listed")
    return is_mixed


def read_between_samples(given: Mapping[str, Any], period: float | None) -> bool:
    """Whether the limits hold at all times. That is the default for a plant that is sampled here."""
    between_samples = values.flag(given.get("between_samples", bool(period)), "system.between_samples")
    if between_samples and not period:
        raise InputError("system.between_samples: it needs continuous = true, and a sample_time")
    return between_samples


def read_held(disturbance: object, period: float | None, between_samples: bool, measured: bool) -> bool:
    """Whether w is constant over a sample."""
    entries = values.table(disturbance or {}, "disturbance", _DISTURBANCE_KEYS)
    must_be_held = measured or not between_samples or not disturbance
    is_held = values.flag(entries.get("held", must_be_held), "disturbance.held")
    if "held" in entries and not period:
        raise InputError("disturbance.held: it needs continuous = true, and a sample_time")
    if measured and not is_held:
        raise InputError("disturbance.held: a measured disturbance is measured once in each sample, so it must be held")
    if must_be_held and not is_held:
        raise InputError("disturbance.held: with between_samples = false the model is the sampled one, which holds w")
    return is_held


def require_no_samples(given: Mapping[str, Any], tables: Mapping[str, Any], delay: int, change: Limits) -> None:
    """For a problem in continuous time."""
    counted = {
        f"system.{stated_rule(given)}": stated_rule(given),
        "input.delay": delay,
        "input.change_lower, input.change_upper": len(change.h),
        "noise": tables["noise"] is not None,
        "contraction": tables["contraction"] is not None,
    }
    for field in (field for field, is_given in counted.items() if is_given):
        raise InputError(f"{field}: it is about samples, so a continuous plant needs system.sample_time")


def read_mode_known(given: object, matters: bool, closed: bool) -> bool:
    if given is None and matters and not closed:
        raise InputError(
            "system.mode_known: missing; say whether the controller sees the mode before it chooses u "
            "(true) or not (false)"
        )
    return not matters if given is None else values.flag(given, "system.mode_known") or not matters


def read_delay(given: object) -> int:
    delay = values.number(given, "input.delay")
    if not 0 <= delay < np.inf or delay != int(delay):
        raise InputError(f"input.delay: expected a whole number of samples, from 0, got {delay:g}")
    return int(delay)


def read_change(ends: Mapping[str, Any], names: tuple[str, ...]) -> Limits:
    """Limits on `u(k) - u(k-1)`."""
    try:
        change = read_limits({**ends, "names": [f"change of {name}"[:200] for name in names]}, "input", len(names))
    except InputError as error:
        raise InputError(str(error).replace("input.", "input.change_")) from None
    if (change.h < 0).any():
        raise InputError(
            f"input.change_lower, input.change_upper: with {change[change.h < 0].labels[0]}, u can never rest"
        )
    return change


def mode_table(mode: Mode) -> dict[str, Any]:
    table = {"A": mode.A.tolist(), "B": mode.B.tolist()}
    return (
        table
        | ({"offset": mode.offset.tolist()} if mode.offset.any() else {})
        | ({"E": mode.E.tolist()} if mode.E.size else {})
    )
