"""The table `system`: every way of stating a plant, read as a list of modes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem import values
from pwse_refine.problem.modes import Mode
from pwse_refine.problem.reading.algebraic import algebraic_mode
from pwse_refine.problem.reading.switching import stated_rule

KEYS: tuple[str, ...] = ("A", "B", "modes", "mode_known", "between_modes", "E", "C", "offset", "gain")
KEYS += ("continuous", "sample_time", "between_samples", "graph", "nodes", "dwell", "periodic")


def read_modes(system: Mapping[str, Any], disturbance: Mapping[str, Any] | None) -> tuple[Mode, ...]:
    """As they are stated, so perhaps in continuous time."""
    stated = [key for key in ("A", "modes", "E") if key in system]
    if "C" in system and "E" not in system:
        raise InputError(
            "system.C: C belongs to an algebraic system E x+ = C x, and system.E is missing; "
            "limits on Cx + Du go in the table output"
        )
    if len(stated) != 1:
        cause = f"{' and '.join(stated)} are both given" if stated else "A is missing"
        hint = "; a disturbance's E goes in the table disturbance" if "E" in stated else ""
        raise InputError(f"system.{stated[-1] if stated else 'A'}: {cause}; give one of A, modes, or E with C{hint}")
    if "B" in system and "A" not in system:
        raise InputError("system.B: B goes with A; each of system.modes has its own, and E x+ = C x has none")
    if "E" in system:
        if is_to_be_sampled(system):
            raise InputError("system.continuous: an algebraic system cannot be sampled; write it as A and B")
        if disturbance is not None or "offset" in system or "gain" in system:
            raise InputError("system.E: an algebraic system takes no disturbance, offset or gain; write it as A and B")
        return (_algebraic(system),)
    return tuple(_switched(system, disturbance) if "modes" in system else [_mode(system, "system", disturbance)])


def read_time_base(system: Mapping[str, Any]) -> tuple[bool, float | None]:
    """Whether the modes are in continuous time, and the sample time if there is one."""
    continuous = values.flag(system.get("continuous", False), "system.continuous")
    if "sample_time" not in system:
        return continuous, None
    period = values.number(system["sample_time"], "system.sample_time")
    if not 0 < period < np.inf:
        raise InputError(f"system.sample_time: must be positive and finite, got {period:g}")
    if "continuous" not in system:
        raise InputError("system.continuous: missing; with a sample_time, say whether the matrices are continuous-time")
    return continuous, period


def is_to_be_sampled(system: Mapping[str, Any]) -> bool:
    continuous, sample_time = read_time_base(system)
    return continuous and sample_time is not None


def _mode(entries: Mapping[str, Any], field: str, disturbance: Mapping[str, Any] | None) -> Mode:
    if "A" not in entries:
        raise InputError(f"{field}.A: missing")
    A = values.matrix(entries["A"], f"{field}.A")
    if A.shape[0] != A.shape[1]:
        raise InputError(f"{field}.A: must be square, got {A.shape[0]} by {A.shape[1]}")
    values.check_count(len(A), values.MOST_STATES, f"{field}.A", "states")
    B = _columns(entries.get("B", []), f"{field}.B", len(A))
    values.check_count(B.shape[1], values.MOST_INPUTS, f"{field}.B", "inputs")
    offset = values.finite_vector(entries.get("offset", 0), f"{field}.offset", len(A))
    if disturbance is None:
        if "E" in entries:
            raise InputError(f"{field}.E: there is no table disturbance to bound what it multiplies")
        return Mode.of(A, B, offset, np.zeros((len(A), 0)))
    where = field if "E" in entries else "disturbance"
    E = _columns(entries.get("E", disturbance.get("E", np.eye(len(A)))), f"{where}.E", len(A))
    values.check_count(E.shape[1], values.MOST_DISTURBANCES, f"{where}.E", "disturbances")
    return Mode.of(A, B, offset, E)


def _columns(given: object, field: str, n: int) -> Array:
    """A matrix with a row for each state. One row of n numbers can only be meant as a column."""
    M = values.matrix(given, field, column=n > 1)
    if M.size == 0:
        return np.zeros((n, 0))
    if M.shape == (1, n):
        return M.T
    if len(M) != n:
        raise InputError(f"{field}: expected {n} rows, one for each state, got {len(M)}")
    return M


def _switched(system: Mapping[str, Any], disturbance: Mapping[str, Any] | None) -> list[Mode]:
    given = system["modes"]
    if not isinstance(given, list | tuple) or not given:
        raise InputError("system.modes: expected a list of tables, each with A and perhaps B")
    values.check_count(
        len(given), values.MOST_NODES if stated_rule(system) else values.MOST_MODES, "system.modes", "modes"
    )
    modes: list[Mode] = []
    for index, mode in enumerate(given):
        field = f"system.modes[{index}]"
        pair = {"A": mode[0], "B": mode[1]} if isinstance(mode, tuple) and len(mode) == 2 else mode
        entries = values.table(pair, field, ("A", "B", "offset", "E"))
        if "offset" in system and "offset" in entries:
            raise InputError(f"{field}.offset: system.offset is given too; give one for all modes, or one in each")
        modes.append(_mode({"offset": system.get("offset", 0), **entries}, field, disturbance))
        (n, m) = modes[-1].B.shape
        (first_n, first_m) = modes[0].B.shape
        if (n, m) != (first_n, first_m):
            raise InputError(f"{field}: has {n} states and {m} inputs, but the first mode has {first_n} and {first_m}")
        if modes[-1].E.shape != modes[0].E.shape:
            raise InputError(f"{field}.E: expected {modes[0].E.shape[1]} columns, as in the first mode")
    return modes


def _algebraic(system: Mapping[str, Any]) -> Mode:
    if "C" not in system:
        raise InputError("system.C: missing; E and C come together, as E x+ = C x")
    E = values.matrix(system["E"], "system.E")
    C = values.matrix(system["C"], "system.C")
    if E.shape != C.shape or E.size == 0:
        raise InputError(f"system.C: must have the shape of E, {E.shape[0]} by {E.shape[1]}, and not be empty")
    values.check_count(E.shape[1], values.MOST_STATES, "system.E", "states")
    return algebraic_mode(E, C)
