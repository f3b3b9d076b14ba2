"""Numbers from the tables of a proof file. Nothing is taken from a file without a check of its type and its shape."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from gmpy2 import mpq

from .arithmetic import Array
from .errors import InputError

_LARGEST = 1e150  # its square is still finite
_FRACTION = re.compile(r"-?[0-9]{1,20000}(/[1-9][0-9]{0,20000})?")


class Entries:
    """A table, and the `path` that names it in a message. A null counts as missing. In a shape, None is any length."""

    def __init__(self, table: object, path: str = "") -> None:
        if not isinstance(table, Mapping):
            raise InputError(f"{path.rstrip('.') or 'the file'}: expected a table of keys")
        self.table: dict[str, Any] = {key: entry for key, entry in table.items() if entry is not None}
        self.path = path

    def __contains__(self, key: str) -> bool:
        return key in self.table

    def expect(self, holds: object, key: str, cause: str) -> None:
        if not holds:
            raise InputError(f"{self.path}{key}: {cause}")

    def allow_only(self, *keys: str) -> None:
        """A key that is passed over could tell a reader of the file something that was not checked."""
        for key in self.table:
            self.expect(key in keys, key[:40], f"unknown key; the keys here are {', '.join(keys)}")

    def part(self, key: str) -> Entries:
        return Entries(self.table.get(key, {}), f"{self.path}{key}.")

    def parts(self, key: str, least: int, most: int | None = None) -> list[Entries]:
        """A list of tables. Without `most`, it has exactly `least`."""
        tables = self.table.get(key, [])
        fits = isinstance(tables, list) and least <= len(tables) <= (most or least)
        self.expect(fits, key, f"expected a list of {least}{f' to {most}' if most else ''} tables")
        return [Entries(table, f"{self.path}{key}[{k}].") for k, table in enumerate(tables)]

    def flag(self, key: str, default: bool = False) -> bool:
        flag = self.table.get(key, default)
        self.expect(isinstance(flag, bool), key, "expected true or false")
        return bool(flag)

    def texts(self, key: str, count: int, default: list[str]) -> tuple[str, ...]:
        texts = self.table.get(key, default)
        fit = isinstance(texts, list | tuple) and len(texts) == count and all(isinstance(text, str) for text in texts)
        self.expect(fit, key, f"expected a list of {count} names in quotes")
        return tuple(texts)

    def floats(self, key: str, *shape: int | None, default: Any = None) -> Array:
        """Each number is the nearest double."""
        self.expect(key in self or default is not None, key, "missing")
        entries = self._array(key, default)
        is_numeric = entries.dtype.kind in "fiu" or set(map(type, entries.flat)) <= {float, int}
        with np.errstate(invalid="ignore"):  # NaN is refused here
            self.expect(is_numeric and np.all(np.abs(entries) < _LARGEST), key, "expected an array of finite numbers")
        return self._shaped(key, entries.astype(float), shape)

    def exact(self, key: str, *shape: int | None) -> Array:
        """Floats; or rationals, if some entry is one. In a file a rational is text, such as "1/3"."""
        entries = self._array(key, [])
        if entries.dtype != object or set(map(type, entries.flat)) <= {float, int}:
            return self.floats(key, *shape, default=[])
        texts = [entry for entry in entries.flat if not isinstance(entry, type(mpq()))]
        is_exact = all(isinstance(text, str) and _FRACTION.fullmatch(text) for text in texts)
        self.expect(is_exact, key, 'expected only numbers, or only fractions such as "1/3"')
        return self._shaped(key, np.asarray(np.frompyfunc(mpq, 1, 1)(entries), object), shape)

    def indices(self, key: str, count: int, *shape: int | None) -> Array:
        """A missing list is an empty one."""
        entries = self.floats(key, *shape, default=[])
        fit = (entries >= 0) & (entries < count) & (entries == entries.round())
        self.expect(fit.all(), key, f"expected whole numbers from 0 to {count - 1}")
        return entries.astype(int)

    def count(self, key: str, least: int, most: int) -> int:
        count = float(self.floats(key))
        self.expect(least <= count <= most and count.is_integer(), key, f"expected a whole number, {least} to {most}")
        return int(count)

    def bounds(self, key: str, size: int, missing: float) -> Array:
        """One number stands for all, and null for no bound."""
        given = self.table.get(key)
        listed = given if isinstance(given, list) else [given] * size
        numbers = Entries({key: [0 if bound is None else bound for bound in listed]}, self.path).floats(key, size)
        return np.where([bound is None for bound in listed], missing, numbers)

    def _array(self, key: str, default: Any) -> Array:
        given = self.table.get(key, default)
        return given if isinstance(given, np.ndarray) else np.array(given, object)

    def _shaped(self, key: str, entries: Array, shape: tuple[int | None, ...]) -> Array:
        if not entries.size and entries.ndim < len(shape):  # JSON keeps no width for an empty list
            entries = entries.reshape(*entries.shape, *(size or 0 for size in shape[entries.ndim :]))
        fits = entries.ndim == len(shape) and all(a in (None, b) for a, b in zip(shape, entries.shape, strict=True))
        self.expect(fits, key, f"expected the shape {shape}, got {entries.shape}".replace("None", "any"))
        return entries


def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Two readers of a file might take different ones."""
    entries: dict[str, Any] = {}
    for key, entry in pairs:
        if key in entries:
            raise ValueError(f"the key {key[:40]!r} is given twice")
        entries[key] = entry
    return entries
