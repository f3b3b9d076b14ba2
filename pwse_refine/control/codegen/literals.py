"""Numbers and the user's names, as C."""

from __future__ import annotations

import textwrap

import numpy as np

from pwse_refine.control.codegen.precision import Precision
from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array

_PLAIN = frozenset(b"abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789 _-+.,:;()[]{}<>=!#%&'^|~@")
_LARGEST_SINGLE = 1e30  # leaves room for sums below the overflow
_LEAST_SINGLE = 1e-37  # smaller numbers are written as zero, since compilers warn of an underflow
_LEAST_DOUBLE = 1e-300
_LINE_WIDTH = 116


def string(text: str) -> str:
    """All else is escaped, so that no name can end the string, open a comment or form a trigraph."""
    return '"' + "".join(chr(byte) if byte in _PLAIN else f"\\{byte:03o}" for byte in text.encode()) + '"'


def number(value: float, precision: Precision) -> str:
    if np.isinf(value):
        return "INFINITE" if value > 0 else "-INFINITE"
    if not precision.suffix:
        return repr(float(value) if abs(value) > _LEAST_DOUBLE else 0.0)
    if abs(value) > _LARGEST_SINGLE:
        raise InputError(f"float: the number {value:.3g} is too large for single precision; choose other units")
    return str(np.float32(value if abs(value) > _LEAST_SINGLE else 0.0)) + precision.suffix


def rounded_towards(values: Array, direction: float, precision: Precision) -> Array:
    """The nearest numbers of that precision that are not on the other side."""
    if not precision.suffix:
        return values
    nearest = values.astype(np.float32)
    is_wrong = (nearest > values) if direction < 0 else (nearest < values)
    return np.where(is_wrong, np.nextafter(nearest, np.float32(direction * np.inf)), nearest).astype(float)


def array(name: str, values: Array, precision: Precision) -> str:
    """C has no empty arrays, so one gets a zero."""
    is_index = values.dtype.kind in "iu"
    entries = [str(value) if is_index else number(value, precision) for value in values.ravel().tolist()] or ["0"]
    body = "\n".join(textwrap.wrap(", ".join(entries), _LINE_WIDTH, break_on_hyphens=False))
    return f"static const {'index_type' if is_index else 'real'} {name}[] = {{\n{textwrap.indent(body, '    ')}\n}};"
