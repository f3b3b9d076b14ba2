"""The keys of `system` that state the plant, in any of the ways to write them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pwse_refine.check.problem.limits import MOST_STATES
from pwse_refine.check.problem.statement import MOST_DISTURBANCES, MOST_INPUTS, MOST_MODES, MOST_NODES, switching_rule
from pwse_refine.check.tables import Entries
from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact import null_space
from pwse_refine.problem import values


def plain_dynamics(
    system: Mapping[str, Any], disturbance: Mapping[str, Any] | None
) -> tuple[dict[str, Any], int, int, int]:
    """Those keys, and the numbers of states, inputs and disturbances. A mode has an E only if the user gave it one."""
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
        table = _algebraic(system)
        return table, table["E"].shape[1], len(null_space(table["E"])), 0
    modes = _switched(system, disturbance) if "modes" in system else [_mode(system, "system", disturbance)]
    n, m = modes[0]["B"].shape
    tables = [{key: entry for key, entry in mode.items() if key in ("A", "E") or entry.size} for mode in modes]
    tables = [{key: entry for key, entry in mode.items() if key != "offset" or entry.any()} for mode in tables]
    return {"modes": tables} if "modes" in system else tables[0], n, m, _width_of_disturbance(modes[0], disturbance)


def disturbance_matrix(disturbance: Mapping[str, Any], n: int, field: str = "disturbance") -> Array:
    E = _columns(disturbance.get("E", np.eye(n)), f"{field}.E", n)
    values.check_count(E.shape[1], MOST_DISTURBANCES, f"{field}.E", "disturbances")
    return E


def read_sample_time(given: object) -> float:
    period = values.number(given, "system.sample_time")
    if not 0 < period < np.inf:
        raise InputError(f"system.sample_time: must be positive and finite, got {period:g}")
    return period


def _mode(entries: Mapping[str, Any], field: str, disturbance: Mapping[str, Any] | None) -> dict[str, Any]:
    if "A" not in entries:
        raise InputError(f"{field}.A: missing")
    A = values.matrix(entries["A"], f"{field}.A")
    if A.shape[0] != A.shape[1]:
        raise InputError(f"{field}.A: must be square, got {A.shape[0]} by {A.shape[1]}")
    values.check_count(len(A), MOST_STATES, f"{field}.A", "states")
    B = _columns(entries.get("B", []), f"{field}.B", len(A))
    values.check_count(B.shape[1], MOST_INPUTS, f"{field}.B", "inputs")
    offset = values.finite_vector(entries.get("offset", 0), f"{field}.offset", len(A))
    mode: dict[str, Any] = {"A": A, "B": B, "offset": offset}
    if disturbance is None:
        if "E" in entries:
            raise InputError(f"{field}.E: there is no table disturbance to bound what it multiplies")
        return mode
    if "E" in entries:
        mode["E"] = disturbance_matrix(entries, len(A), field)
    return mode


def _width_of_disturbance(mode: Mapping[str, Any], disturbance: Mapping[str, Any] | None) -> int:
    if disturbance is None:
        return 0
    return int((mode["E"] if "E" in mode else disturbance_matrix(disturbance, len(mode["A"]))).shape[1])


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


def _switched(system: Mapping[str, Any], disturbance: Mapping[str, Any] | None) -> list[dict[str, Any]]:
    given = system["modes"]
    if not isinstance(given, list | tuple) or not given:
        raise InputError("system.modes: expected a list of tables, each with A and perhaps B")
    values.check_count(
        len(given), MOST_NODES if switching_rule(Entries(system, "system.")) else MOST_MODES, "system.modes", "modes"
    )
    modes: list[dict[str, Any]] = []
    for index, mode in enumerate(given):
        field = f"system.modes[{index}]"
        pair = {"A": mode[0], "B": mode[1]} if isinstance(mode, tuple) and len(mode) == 2 else mode
        entries = values.table(pair, field, ("A", "B", "offset", "E"))
        if "offset" in system and "offset" in entries:
            raise InputError(f"{field}.offset: system.offset is given too; give one for all modes, or one in each")
        modes.append(_mode({"offset": system.get("offset", 0), **entries}, field, disturbance))
        (n, m) = modes[-1]["B"].shape
        (first_n, first_m) = modes[0]["B"].shape
        if (n, m) != (first_n, first_m):
            raise InputError(f"{field}: has {n} states and {m} inputs, but the first mode has {first_n} and {first_m}")
        width = _width_of_disturbance(modes[0], disturbance)
        if _width_of_disturbance(modes[-1], disturbance) != width:
            raise InputError(f"{field}.E: expected {width} columns, as in the first mode")
    return modes


def _algebraic(system: Mapping[str, Any]) -> dict[str, Any]:
    if "C" not in system:
        raise InputError("system.C: missing; E and C come together, as E x+ = C x")
    E = values.matrix(system["E"], "system.E")
    C = values.matrix(system["C"], "system.C")
    if E.shape != C.shape or E.size == 0:
        raise InputError(f"system.C: must have the shape of E, {E.shape[0]} by {E.shape[1]}, and not be empty")
    values.check_count(E.shape[1], MOST_STATES, "system.E", "states")
    return {"E": E, "C": C}
