"""Whether a file's content is a set, or a partition, and nothing else. Only such a file may be replaced by one."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from pwse_refine.sets import keys
from pwse_refine.sets.file_form import Entries, listed, required
from pwse_refine.sets.kinds import form_of
from pwse_refine.sets.numbers import real_array
from pwse_refine.sets.tables import set_from_table, set_table

if TYPE_CHECKING:
    from pwse_refine.sets.base import ConvexSet

_OF_LIMITS = {"H", "h", "names"}
_OF_A_PARTITION = {("format",), ("pieces",), ("pieces", "H")}
# The names that `plant_arrays` gives. A user's own `plant_gain` is none of them.
_OF_THE_PLANT = re.compile(
    r"plant_(A|B|E|offset|sample_time|mode_known|measured|continuous|graph"
    r"|(node\d+_)?(state|input|joint|disturbance)_[Hh])"
)


def is_only_a_set(table: Entries) -> bool:
    """Bare `H` and `h` read as a set too, but they may as well be a problem's limits."""
    if set(table) <= _OF_LIMITS:
        return False
    written = set(_key_paths(set_table(set_from_table(table))))
    return all(path in written or path[-1] in keys.DESCRIPTION for path in _key_paths(table))


def is_only_a_partition(table: Entries) -> bool:
    for prefix, piece in listed(table, "pieces"):
        real_array(required(piece, "H", prefix), "H")
    return set(_key_paths(table)) <= _OF_A_PARTITION


def are_arrays_of(safe: ConvexSet, names: Iterable[str]) -> bool:
    """Whether an export of this set has a variable of each name."""
    written = {"json", *form_of(safe).arrays(safe)}
    return all(name in written or _OF_THE_PLANT.fullmatch(name) for name in names)


def _key_paths(entry: object, above: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    """Each key at any depth, with the keys above it. The tables of a list share their paths."""
    if isinstance(entry, dict):
        for key, inner in entry.items():
            yield (*above, key)
            yield from _key_paths(inner, (*above, key))
    elif isinstance(entry, list):
        for inner in entry:
            if isinstance(inner, dict):
                yield from _key_paths(inner, above)
