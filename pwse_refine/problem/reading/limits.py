"""A table of limits, in any of the ways to write it."""

from __future__ import annotations

from typing import Any

import numpy as np

from pwse_refine.check.problem.limits import (
    LETTERS,
    LIMIT_KEYS,
    MOST_NORMS,
    MOST_STATES,
    NO_BOUND,
    Limits,
    limits_of,
    plain_bounds,
)
from pwse_refine.check.problem.statement import MOST_LETTERS
from pwse_refine.check.sampling.hold import LARGEST_ENTRY
from pwse_refine.check.tables import Entries
from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem import values


def read_limits(given: object, field: str, size: int) -> Limits:
    return limits_of(Entries(plain_limits(given, field, size), f"{field}."), field, size)


def plain_limits(given: object, field: str, size: int) -> dict[str, Any]:
    entries = values.table({} if given is None else given, field, LIMIT_KEYS)
    names = _names(entries.get("names"), field, size)
    lower = values.vector(entries.get("lower"), f"{field}.lower", size, -np.inf)
    upper = values.vector(entries.get("upper"), f"{field}.upper", size, np.inf)
    for name, low, high in zip(names, lower, upper, strict=True):
        if low > high or low >= NO_BOUND or high <= -NO_BOUND:
            raise InputError(
                f"{field}.lower, {field}.upper: the limits contradict each other: "
                f"no {name} is at least {low:g} and at most {high:g}"
            )
    table: dict[str, Any] = {"names": list(names), "lower": plain_bounds(lower), "upper": plain_bounds(upper)}
    H, h = _rows(entries, field, size)
    if len(h):
        table |= {"H": H.tolist(), "h": plain_bounds(h)}
    if norms := _norms(entries.get("norms", []), field, size):
        table["norms"] = norms
    return table


def _rows(entries: dict[str, Any], field: str, size: int) -> tuple[Array, Array]:
    if ("H" in entries) != ("h" in entries):
        raise InputError(f"{field}.{'h' if 'H' in entries else 'H'}: missing; H and h come together, as H x <= h")
    H = values.matrix(entries.get("H", []), f"{field}.H", column=size == 1)
    if H.size == 0:
        H = np.zeros((0, size))
    if H.shape[1] != size:
        raise InputError(f"{field}.H: expected {size} columns, one for each {field}, got {H.shape[1]}")
    h = values.vector(entries.get("h"), f"{field}.h", len(H), np.inf)
    impossible = np.flatnonzero((h <= -NO_BOUND) | (~H.any(axis=1) & (h < 0)))
    if len(impossible):
        raise InputError(f"{field}.h: the limits contradict each other: nothing satisfies row {impossible[0] + 1}")
    return H, h


def _names(given: object, field: str, size: int) -> tuple[str, ...]:
    if given is None:
        return tuple(f"{LETTERS[field]}{k + 1}" for k in range(size))
    names = given
    if isinstance(given, str):
        names = [given]
    elif hasattr(given, "tolist"):
        names = given.tolist()
    if not isinstance(names, list | tuple) or len(names) != size or not all(isinstance(n, str) for n in names):
        raise InputError(f"{field}.names: expected a list of {size} names in quotes")
    clean = tuple(label(name, f"{field}.names") for name in names)
    if len(set(clean)) < size or "" in clean:
        raise InputError(f"{field}.names: names must be distinct and not empty")
    return clean


def label(text: object, field: str) -> str:
    """A name that is safe to print: one line, with no control characters."""
    name = " ".join(text.split()) if isinstance(text, str) else None
    if name is None or len(name) > MOST_LETTERS or not name.isprintable():
        raise InputError(
            f"{field}: expected printable text of up to {MOST_LETTERS} characters, got {values.shown(text)}"
        )
    return name


def _norms(given: object, field: str, size: int) -> list[dict[str, Any]]:
    """`field` names the table that holds them."""
    listed = [given] if hasattr(given, "items") else given
    if not isinstance(listed, list | tuple):
        raise InputError(f"{field}.norms: expected a list of tables, each with bound, and perhaps M and slope")
    values.check_count(len(listed), MOST_NORMS, f"{field}.norms", "norms")
    return [_norm(entry, f"{field}.norms[{k}]", size) for k, entry in enumerate(listed)]


def _norm(given: object, field: str, size: int) -> dict[str, Any]:
    entries = values.table(given, field, ("M", "slope", "bound"))
    if "bound" not in entries and "slope" not in entries:
        raise InputError(f"{field}.bound: missing; the limit is norm(M z) <= slope.z + bound")
    M = values.matrix(entries.get("M", np.eye(size)), f"{field}.M", column=size == 1)
    if M.shape[1] != size:
        raise InputError(f"{field}.M: expected {size} columns, one for each variable, got {M.shape[1]}")
    M = M[M.any(axis=1)]
    if not len(M):
        raise InputError(f"{field}.M: it is all zeros")
    values.check_count(len(M), MOST_STATES, f"{field}.M", "rows")
    slope = values.vector(entries.get("slope", 0), f"{field}.slope", size)
    bound = values.number(entries.get("bound", 0), f"{field}.bound")
    for key, entry in (("slope", slope), ("bound", bound)):
        if not np.all(np.abs(entry) < LARGEST_ENTRY):
            raise InputError(f"{field}.{key}: it must be finite")
    if bound < 0 and not slope.any():
        raise InputError(f"{field}.bound: the limits contradict each other: no norm is at most {bound:g}")
    return {"M": M.tolist(), "slope": slope.tolist(), "bound": bound}
