"""The keys of a problem that depend on each other, read and checked."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pwse_refine.errors import InputError
from pwse_refine.systems import dynamics, limits, values
from pwse_refine.systems.limits import Limits, read_limits
from pwse_refine.systems.modes import Mode
from pwse_refine.systems.sampling import Plant
from pwse_refine.systems.switching import stated_rule


def read_plant(given: Mapping[str, Any], disturbance: object) -> Plant:
    keys = ("E", *limits.KEYS, "measured")
    entries = None if disturbance is None else values.table(disturbance, "disturbance", keys)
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


def require_sampled_modes(period: float | None, is_mixed: bool) -> None:
    if not period:
        raise InputError("system.between_samples: it needs continuous = true, and a sample_time")
    if is_mixed:
        raise InputError(
            "system.between_samples: it bounds the curves of the listed modes, and not those of their mixtures; set "
            "between_modes = false if only the listed modes occur"
        )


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


def require_few_curves(given: Mapping[str, Any], modes: int) -> None:
    """Between the samples, every mode's curve is bounded at every node."""
    if "nodes" in given:
        raise InputError("system.between_samples: it covers only the common limits, so it cannot go with nodes")
    values.check_count(modes, values.MOST_MODES, "system.between_samples", "modes")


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
