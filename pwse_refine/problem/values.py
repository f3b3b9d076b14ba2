"""Numbers, vectors and matrices as people type them. Nothing here is ever evaluated."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from pwse_refine.check.problem.limits import MOST_ROWS, MOST_STATES
from pwse_refine.check.sampling.hold import LARGEST_ENTRY
from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.delimited import NUMBER, typed_rows

MOST_BYTES = 2**23  # of a problem file
MOST_OUTPUTS = 1000
MOST_ENTRIES = MOST_ROWS * MOST_STATES  # of a matrix
TINY = 1e-300  # it stands in for a divisor of zero

_MOST_SHOWN = 40  # letters of a user's value in a message
_OFFSET_NAMES = ("f", "d", "g", "affine", "bias", "constant", "drift")


def shown(value: object) -> str:
    """A user's value, made short and printable for a one-line message."""
    text = repr(value) if isinstance(value, str | float | bool | None) else f"a {type(value).__name__}"
    return text if len(text) <= _MOST_SHOWN else text[: _MOST_SHOWN - 3] + "..."


def table(value: object, field: str, known: Collection[str]) -> dict[str, Any]:
    """The entries under their proper spelling. Letter case is free, except between `H` and `h`."""
    if not isinstance(value, Mapping):
        raise InputError(f"{field or 'the file'}: expected a table of keys, got {shown(value)}")
    by_lower = {key.lower(): key for key in known}
    entries: dict[str, Any] = {}
    for typed, entry in value.items():
        text = str(typed).strip()
        key = text if text in known else by_lower.get(text.lower())
        path = text if text.isidentifier() and len(text) < _MOST_SHOWN else shown(text)
        if field:
            path = f"{field}.{path}"
        if key is None:
            close = difflib.get_close_matches(text.lower()[:_MOST_SHOWN], by_lower, n=1)
            hint = f"did you mean {by_lower[close[0]]}?" if close else f"the keys here are {', '.join(known)}"
            if "offset" in known and text.lower() in _OFFSET_NAMES:
                hint = "a constant in the dynamics is called offset"
            raise InputError(f"{path}: unknown key; {hint}")
        if key in entries:
            raise InputError(f"{path}: {key} is given twice")
        entries[key] = entry
    return {key: entry for key, entry in entries.items() if entry is not None}


def flag(value: object, field: str) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str) and value.strip().lower() in ("true", "false"):
        return value.strip().lower() == "true"
    raise InputError(f"{field}: expected true or false, got {shown(value)}")


def number(value: object, field: str, missing: float | None = None) -> float:
    """One real number. `missing` stands in for null, where null is allowed."""
    if isinstance(value, str):
        value = value.strip().replace("\N{MINUS SIGN}", "-")
        if value.lower() in ("null", "none"):
            value = None
        elif NUMBER.fullmatch(value):
            value = float(value)
    if value is None and missing is not None:
        return missing
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{field}: expected a number, got {shown(value)}")
    try:
        result = float(value)
    except OverflowError:
        raise InputError(f"{field}: a number is too large") from None
    if math.isnan(result):
        raise InputError(f"{field}: NaN is not a number")
    return result


def sample_count(value: object, field: str, least: int) -> int:
    count = number(value, field)
    if not least <= count < np.inf or count != int(count):
        raise InputError(f"{field}: expected a whole number of samples, from {least}, got {count:g}")
    return int(count)


def numbers_in(value: object, field: str, missing: float | None = None) -> Array:
    """A scalar, a list, a list of rows, or MATLAB's "[1 0.5; 0 1]", as an array of up to two axes."""
    value = typed_rows(value, field) if isinstance(value, str) else as_lists(value, field)
    if not isinstance(value, list | tuple):
        return np.array(number(value, field, missing))
    if len(value) > MOST_ROWS:
        raise InputError(f"{field}: {len(value)} entries, but the limit is {MOST_ROWS}")
    if not any(isinstance(row, list | tuple | np.ndarray) for row in value):
        return np.array([number(entry, field, missing) for entry in value])
    for index, row in enumerate(value, 1):
        if not isinstance(row, list | tuple | np.ndarray):
            raise InputError(f"{field}: row {index} is {shown(row)}, not a list of numbers")
        if len(row) != len(value[0]):
            raise InputError(f"{field}: row {index} has {len(row)} entries, but row 1 has {len(value[0])}")
    if len(value) * len(value[0]) > MOST_ENTRIES:
        raise InputError(f"{field}: {len(value)} by {len(value[0])} is past the limit of {MOST_STATES} states")
    return np.array([[number(entry, field, missing) for entry in row] for row in value])


def as_lists(value: Any, field: str) -> Any:
    """A NumPy array, a pandas table or a SciPy sparse matrix as lists. Anything else comes back as it is."""
    if math.prod(getattr(value, "shape", ())) > MOST_ENTRIES:
        raise InputError(f"{field}: {' by '.join(map(str, value.shape))} is past the limit of {MOST_STATES} states")
    for method in ("toarray", "to_numpy", "tolist"):
        if hasattr(value, method):
            value = getattr(value, method)()
    return value


def matrix(value: object, field: str, *, column: bool = False) -> Array:
    """A finite matrix. A flat list is one row, or one column on request."""
    entries = numbers_in(value, field)
    if (np.abs(entries) > LARGEST_ENTRY).any():
        raise InputError(f"{field}: every entry must be finite, and at most {LARGEST_ENTRY:g} in size")
    return entries.reshape(-1, 1) if column and entries.ndim < 2 else np.atleast_2d(entries)


def vector(value: object, field: str, size: int, missing: float | None = None) -> Array:
    """`size` numbers, from a list, a row, a column or one scalar for all."""
    entries = numbers_in(value, field, missing)
    if entries.ndim == 0:
        return np.full(size, entries)
    if entries.size != size or (size and size not in entries.shape):
        raise InputError(f"{field}: expected {size} entries, got {' by '.join(map(str, entries.shape))}")
    return entries.ravel()


def finite_vector(value: object, field: str, size: int) -> Array:
    entries = vector(value, field, size)
    if not (np.abs(entries) < LARGEST_ENTRY).all():
        raise InputError(f"{field}: every entry must be finite")
    return entries


def check_count(count: int, most: int, field: str, what: str) -> None:
    if count > most:
        raise InputError(f"{field}: {count} {what}, but the limit is {most}")
