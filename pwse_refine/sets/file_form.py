"""What a kind of set must say about its files."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.sets.numbers import real_array

Table = dict[str, Any]
Entries = Mapping[str, Any]


class FileForm(ABC):
    """A table is the content of a JSON file. Arrays are the content of a `.mat` or `.npz` file."""

    keys: tuple[str, ...] = ()  # beside the common ones. The first marks a file as having this form.
    array_names: tuple[str, ...] = ()  # those that differ from the keys
    format = 2  # the first format of set files that had this form

    @abstractmethod
    def table(self, safe: Any) -> Table:
        """`center` and this form's keys."""

    @abstractmethod
    def read(self, entries: Entries) -> Any:
        """The set. It raises an `InputError` that names the key at fault."""

    def format_of(self, safe: Any) -> int:
        """A set that older readers understand keeps their number."""
        return self.format

    def parts(self, safe: Any) -> list[tuple[str, Any]]:
        """The set, and those inside it that have arrays of their own, each with the prefix of their names."""
        return [("", safe)]

    def arrays(self, safe: Any) -> dict[str, Array]:
        return {key: np.array(entry, float) for key, entry in self.table(safe).items()}

    def table_from_arrays(self, unread: dict[str, Array], embedded: Entries, matlab: bool) -> Table | None:
        """Take this form's arrays out of `unread`. None if they are not there."""
        if not self.keys or not set(self.keys) <= set(unread):
            return None
        return {key: unread.pop(key) for key in self.keys}


def required(table: object, key: str, prefix: str = "") -> Any:
    if not isinstance(table, Mapping) or key not in table:
        raise InputError(f"{prefix}{key}: missing")
    return table[key]


def listed(table: Entries, key: str) -> list[tuple[str, Any]]:
    """The tables in a list, each with the prefix that names it in a message."""
    entries = required(table, key)
    if not isinstance(entries, list) or not entries:
        raise InputError(f"{key}: expected a list of at least one table")
    return [(f"{key}[{k}].", entry) for k, entry in enumerate(entries)]


def vector(given: Any, field: str) -> Array:
    """MATLAB writes a vector as a column, and one number with no brackets."""
    entries = real_array(given, field)
    return real_array(entries.ravel() if entries.size in (*entries.shape, 1) else entries, field, (None,))


def stated_centre(entries: Entries) -> Array | None:
    """Other tools write none."""
    if entries.get("center") is None:
        return None
    center = vector(entries["center"], "center")
    if not len(center):
        raise InputError("center: it is empty")
    return center


def pages(array: Array, name: str, matlab: bool) -> Array:
    """A stack of matrices. MATLAB stacks them along the last axis, and drops it where there is only one."""
    array = real_array(array, name)
    if array.ndim not in (2, 3):
        raise InputError(f"{name}: expected pages of matrices, got shape {array.shape}")
    if array.ndim == 2:
        return array[None]
    return np.moveaxis(array, 2, 0) if matlab else array
