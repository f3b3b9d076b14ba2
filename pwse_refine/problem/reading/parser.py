"""The keys of a problem, from any of the ways to write them to the one plain form that the checker reads."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from pwse_refine.check.problem.limits import LIMIT_KEYS, Limits
from pwse_refine.check.problem.statement import MOST_LETTERS, PROBLEM_KEYS
from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem import values
from pwse_refine.problem.plain import plain
from pwse_refine.problem.reading import dynamics, state_space
from pwse_refine.problem.reading.limits import label, plain_limits, read_limits
from pwse_refine.problem.reading.switching import plain_nodes, plain_rule

_DISTURBANCE_KEYS = ("E", *LIMIT_KEYS, "measured", "held")
_CHANGE_KEYS = ("change_lower", "change_upper")
_SYSTEM_FLAGS = ("continuous", "mode_known", "between_modes", "between_samples", "periodic")


def typed_keys(given: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of the tables of a problem file. Its own keys, and those of `system`, have their proper spelling."""
    keys: dict[str, Any] = {key: given.get(key) for key in PROBLEM_KEYS}
    keys["system"] = {key: entry for key, entry in given["system"].items() if entry is not None}
    state_space.unpack(keys["system"], keys)
    return copy.deepcopy(keys)


def plain_keys(keys: Mapping[str, Any]) -> dict[str, Any]:
    """From the `typed_keys`. It is a problem file in JSON, with each matrix as a list of rows."""
    table: dict[str, Any] = {"name": label(keys["name"], "name")}
    disturbance = keys["disturbance"]
    if disturbance is not None:
        disturbance = values.table(disturbance, "disturbance", _DISTURBANCE_KEYS)
    flags = _flags(keys["system"], "system", _SYSTEM_FLAGS)
    given = keys["system"] | flags
    system, n, m, p = dynamics.plain_dynamics(given, disturbance)
    table["system"] = system
    if disturbance is not None:
        table["disturbance"] = _disturbance(disturbance, system, n, p)
    if keys["input"] and ("E" in given or m == 0):
        raise InputError("input: there are limits on the input, but the system has no B")
    if "sample_time" in given:
        system["sample_time"] = dynamics.read_sample_time(given["sample_time"])
    rule, node_count = plain_rule(given, len(system.get("modes", [system])))
    system |= flags | rule
    table["state"] = plain_limits(keys["state"], "state", n)
    past_inputs = 0
    if m and "E" not in given:
        table["input"], past_inputs = _input(keys["input"], m)
    if keys["output"] is not None:
        table["output"] = _output(keys["output"], n, m)
    if "nodes" in given:
        system["nodes"] = plain_nodes(given["nodes"], node_count, n, m)
    if keys["noise"] is not None:
        table["noise"] = plain_limits(keys["noise"], "noise", n)
    if keys["contraction"] is not None:
        table["contraction"] = values.number(keys["contraction"], "contraction")
    full_size = n + m * past_inputs
    table["center"] = _read_centre(keys["center"], n, full_size)
    system["gain"] = _read_gain(given.get("gain"), n, m, full_size)
    return dict(plain(table))


def _flags(entries: Mapping[str, Any], field: str, keys: tuple[str, ...]) -> dict[str, bool]:
    return {key: values.flag(entries[key], f"{field}.{key}") for key in keys if key in entries}


def _disturbance(entries: Mapping[str, Any], system: Mapping[str, Any], n: int, size: int) -> dict[str, Any]:
    table = plain_limits({key: entries[key] for key in LIMIT_KEYS if key in entries}, "disturbance", size)
    if any("E" not in mode for mode in system.get("modes", [{}])):
        table["E"] = dynamics.disturbance_matrix(entries, n)
    return table | _flags(entries, "disturbance", ("measured", "held"))


def _input(given: object, m: int) -> tuple[dict[str, Any], int]:
    """Also how many past inputs must be remembered."""
    entries = values.table(given or {}, "input", (*LIMIT_KEYS, *_CHANGE_KEYS, "delay"))
    delay = values.sample_count(entries.pop("delay", 0), "input.delay", least=0)
    ends = {key.removeprefix("change_"): entries.pop(key) for key in _CHANGE_KEYS if key in entries}
    table = plain_limits(entries, "input", m)
    change = _read_change(ends, table["names"])
    if delay:
        table["delay"] = delay
    if not len(change.h):
        return table, delay
    return table | {f"change_{side}": change.table[side] for side in ("lower", "upper")}, max(delay, 1)


def _read_change(ends: Mapping[str, Any], names: tuple[str, ...]) -> Limits:
    """Limits on `u(k) - u(k-1)`."""
    change_names = [f"change of {name}"[:MOST_LETTERS] for name in names]
    try:
        change = read_limits({**ends, "names": change_names}, "input", len(names))
    except InputError as error:
        raise InputError(str(error).replace("input.", "input.change_")) from None
    if (change.h < 0).any():
        raise InputError(
            f"input.change_lower, input.change_upper: with {change[change.h < 0].labels[0]}, u can never rest"
        )
    return change


def _output(given: object, n: int, m: int) -> dict[str, Any]:
    entries = values.table(given, "output", ("C", "D", *LIMIT_KEYS))
    if "C" not in entries:
        raise InputError("output.C: missing; the limits are on Cx + Du")
    C = values.matrix(entries.pop("C"), "output.C", column=n == 1)
    if C.shape[1] != n:
        raise InputError(f"output.C: expected {n} columns, one for each state, got {C.shape[1]}")
    values.check_count(len(C), values.MOST_OUTPUTS, "output.C", "outputs")
    D = values.matrix(entries.pop("D", 0), "output.D", column=m == 1)
    D = D if D.any() else np.zeros((len(C), m))
    if D.shape != (len(C), m):
        raise InputError(f"output.D: expected {len(C)} by {m}, outputs by inputs, got {len(D)} by {D.shape[1]}")
    return {"C": C, "D": D, **plain_limits(entries, "output", len(C))}


def _read_centre(given: object, n: int, full_size: int) -> Array | None:
    """`full_size` counts the past inputs too."""
    if given is None:
        return None
    has_past_inputs = full_size > n and values.numbers_in(given, "center").size == full_size
    return values.finite_vector(given, "center", full_size if has_past_inputs else n)


def _read_gain(given: object, n: int, m: int, full_size: int) -> Array | None:
    if given is None:
        return None
    K = values.matrix(given, "system.gain", column=m > 1 and full_size == 1)
    if m == 0 or len(K) != m or K.shape[1] not in (n, full_size):
        raise InputError(f"system.gain: expected {m} by {n}, inputs by states, got {len(K)} by {K.shape[1]}")
    return K
