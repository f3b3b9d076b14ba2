"""Every way of stating a system, brought to the one form `x+ = Ax + Bu` for each mode."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import expm, matrix_balance, null_space

from pwse_refine.arrays import Array
from pwse_refine.errors import InputError, NoSetError
from pwse_refine.systems import values

KEYS = ("A", "B", "modes", "mode_known", "continuous", "sample_time", "E", "C")
Pair = tuple[Array, Array]


def read_modes(system: Mapping[str, Any]) -> tuple[Pair, ...]:
    stated = [key for key in ("A", "modes", "E") if key in system]
    if "C" in system and "E" not in system:
        raise InputError("system.C: C belongs to an algebraic system E x+ = C x, and system.E is missing")
    if len(stated) != 1:
        cause = f"{' and '.join(stated)} are both given" if stated else "A is missing"
        raise InputError(f"system.{stated[-1] if stated else 'A'}: {cause}; give one of A, modes, or E with C")
    if "B" in system and "A" not in system:
        raise InputError("system.B: B goes with A; each of system.modes has its own, and E x+ = C x has none")
    period = _sample_time(system)
    if "E" in system:
        if period is not None:
            raise InputError("system.continuous: an algebraic system must be in discrete time")
        return (_algebraic(system),)
    modes = _switched(system["modes"]) if "modes" in system else [_pair(system, "system")]
    return tuple(modes if period is None else (_held(A, B, period) for A, B in modes))


def _sample_time(system: Mapping[str, Any]) -> float | None:
    continuous = values.flag(system.get("continuous", False), "system.continuous")
    if "sample_time" not in system:
        if continuous:
            raise InputError("system.sample_time: missing; a continuous-time system needs one")
        return None
    period = values.number(system["sample_time"], "system.sample_time")
    if not 0 < period < np.inf:
        raise InputError(f"system.sample_time: must be positive and finite, got {period:g}")
    if "continuous" not in system:
        raise InputError("system.continuous: missing; with a sample_time, say whether the matrices are continuous-time")
    return period if continuous else None


def _pair(entries: Mapping[str, Any], field: str) -> Pair:
    if "A" not in entries:
        raise InputError(f"{field}.A: missing")
    A = values.matrix(entries["A"], f"{field}.A")
    if A.shape[0] != A.shape[1]:
        raise InputError(f"{field}.A: must be square, got {A.shape[0]} by {A.shape[1]}")
    _check_count(len(A), values.MOST_STATES, f"{field}.A", "states")
    B = values.matrix(entries.get("B", []), f"{field}.B", column=len(A) > 1)
    if B.size == 0:
        B = np.zeros((len(A), 0))
    if len(B) != len(A):
        raise InputError(f"{field}.B: expected {len(A)} rows, one for each state, got {len(B)}")
    _check_count(B.shape[1], values.MOST_INPUTS, f"{field}.B", "inputs")
    return A, B


def _switched(given: object) -> list[Pair]:
    if not isinstance(given, list | tuple) or not given:
        raise InputError("system.modes: expected a list of tables, each with A and perhaps B")
    _check_count(len(given), values.MOST_MODES, "system.modes", "modes")
    modes: list[Pair] = []
    for index, mode in enumerate(given):
        field = f"system.modes[{index}]"
        entries = {"A": mode[0], "B": mode[1]} if isinstance(mode, tuple) and len(mode) == 2 else mode
        modes.append(_pair(values.table(entries, field, ("A", "B")), field))
        (n, m), (first_n, first_m) = modes[-1][1].shape, modes[0][1].shape
        if (n, m) != (first_n, first_m):
            raise InputError(f"{field}: has {n} states and {m} inputs, but the first mode has {first_n} and {first_m}")
    return modes


def _algebraic(system: Mapping[str, Any]) -> Pair:
    """`E x+ = C x` leaves the null space of E free, which is a free input."""
    if "C" not in system:
        raise InputError("system.C: missing; E and C come together, as E x+ = C x")
    E, C = values.matrix(system["E"], "system.E"), values.matrix(system["C"], "system.C")
    if E.shape != C.shape or E.size == 0:
        raise InputError(f"system.C: must have the shape of E, {E.shape[0]} by {E.shape[1]}, and not be empty")
    _check_count(E.shape[1], values.MOST_STATES, "system.E", "states")
    sizes = np.abs(np.c_[E, C]).max(axis=1, keepdims=True).clip(1e-300)
    E, C = E / sizes, C / sizes
    A = np.linalg.pinv(E) @ C
    if not np.allclose(E @ A, C, rtol=0, atol=1e-9):
        raise NoSetError("system.E: the maximal set has no interior: E x+ = C x can be met only on a subspace")
    return A, null_space(E)


def _held(A: Array, B: Array, period: float) -> Pair:
    """Zero-order hold. Balancing keeps the exponential accurate when units differ widely."""
    n, m = B.shape
    with np.errstate(all="ignore"):
        generator = np.vstack([np.c_[A, B], np.zeros((m, n + m))]) * period
        step = generator
        if np.abs(generator).max() < values.LARGEST_ENTRY:
            balanced, (scale, _) = matrix_balance(generator, permute=False, separate=True)
            step = expm(balanced) * scale[:, None] / scale
    if not (np.abs(step) < values.LARGEST_ENTRY).all():
        raise InputError("system.sample_time: the discretised system overflows; the sample time is too long for A")
    return step[:n, :n], step[:n, n:]


def _check_count(count: int, most: int, field: str, what: str) -> None:
    if count > most:
        raise InputError(f"{field}: {count} {what}, but the limit is {most}")
