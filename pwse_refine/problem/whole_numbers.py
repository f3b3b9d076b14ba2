"""A count that the user gives. The command line needs this before it loads NumPy."""

from __future__ import annotations

import numbers

from pwse_refine.errors import InputError


def whole_number(value: object, field: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise InputError(f"{field}: expected a whole number from {least} to {most}, got {value!r:.40}")
    return int(value)
