"""Sets as the plain arrays of a `.mat` or `.npz` file. Those are what a user's code reads, so they are what loads."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.sets import keys
from pwse_refine.sets.file_form import Entries, Table, pages
from pwse_refine.sets.kinds import all_forms, form_of
from pwse_refine.sets.tables import set_from_table, set_table

if TYPE_CHECKING:
    from pwse_refine.sets.base import ConvexSet

_NEIGHBOURS = ("A", "R", "C", "a", "r", "q")  # the plant's A, or a weight R, may lie beside the set
_SAME_CELLS = 1e-9  # how far R and C may be from those that H and Q give


def set_from_arrays(arrays: Mapping[str, Array], embedded: Entries, matlab: bool) -> ConvexSet:
    """The arrays are the set. The embedded JSON lends its certificate, and must otherwise say the same."""
    if embedded and set(arrays) <= {"json"}:
        return set_from_table(embedded)
    safe = set_from_table(table_of_arrays(dict(arrays), embedded, matlab))
    for prefix, part in form_of(safe).parts(safe):
        cells = {name: pages(arrays[prefix + name], name, matlab) for name in "RC" if prefix + name in arrays}
        if cells:
            _require_same_cells(part, cells)
    has_set = any(form.keys and form.keys[0] in embedded for form in all_forms())
    if has_set and _geometry(set_from_table(embedded)) != _geometry(safe):
        safe.contradiction = "its arrays and its variable json describe different sets; remove json, or export again"
    return safe


def is_read(name: str) -> bool:
    """Whether a variable of this name could be a part of a set. A saved workspace holds many that could not."""
    known = ["json", "center", "lines", "rays"]
    known += [name for form in all_forms() for name in (*form.keys, *form.array_names)]
    try:
        keys.require_known([name], known)
    except InputError:
        return True
    return name in known or name.startswith("factor") or bool(re.match(r"node\d+_", name))


def table_of_arrays(unread: dict[str, Array], embedded: object, matlab: bool, prefix: str = "") -> Table:
    """It empties `unread` of the arrays that it takes. `prefix` names a factor in messages."""
    hints = embedded if isinstance(embedded, Mapping) else {}
    table = {key: entry for key, entry in hints.items() if key in ("format", "certificate", "kind", "names")}
    table |= {name: unread.pop(name) for name in ("center", "lines", "rays") if name in unread}
    for form in reversed(all_forms()):  # the later forms have the more telling names
        if (of_form := form.table_from_arrays(unread, hints, matlab)) is not None:
            table |= of_form
            break
    else:
        held = ", ".join(sorted(unread)[:10]) or "nothing"
        raise InputError(f"the file: expected the arrays H and h, or A and b, or H and Q; it holds {held:.200}")
    if stray := next((name for name in unread if re.match(r"factor\d+_", name)), None):
        raise InputError(f"{stray}: the factors must be counted from 0, each with its states")
    if stray := next((name for name in unread if re.match(r"node\d+_", name)), None):
        raise InputError(f"{stray}: the nodes must be counted from 0, with none left out")
    stated = [name for name, array in unread.items() if array.size and name not in _NEIGHBOURS]
    keys.require_known([*stated, *table], (*table, "json", "center", "states", "lines", "rays"), prefix)
    return table


def _geometry(safe: ConvexSet) -> object:
    """The set's table without its certificates and its rows of zeros, which only pad the arrays."""

    def plain(entry: Any) -> Any:
        if isinstance(entry, dict) and entry.keys() == {"H", "Q"}:
            return [[row for row in entry["H"] if any(row)], entry["Q"]]
        if isinstance(entry, dict):
            return {key: plain(inner) for key, inner in entry.items() if key != "certificate"}
        return [plain(inner) for inner in entry] if isinstance(entry, list) else entry

    return plain(set_table(safe))


def _require_same_cells(safe: ConvexSet, cells: Mapping[str, Array]) -> None:
    """A user's code may read R and C in place of H and Q, so they must say the same."""
    try:
        expected = form_of(safe).arrays(safe)
    except InputError:  # the pieces are no partition, which the verifier will say
        return
    if "Q" not in expected and len(cells) == 1:  # a weight R, or an output matrix C, beside a polytope
        return
    if "R" not in expected:
        raise InputError("R, C: they belong to a set of several pieces, and this is not one")
    R = expected["R"]
    C = expected["C"]
    if len(cells) == 2 and (cells["R"].shape, cells["C"].shape) == (R.shape, C.shape):
        has_same_rays = np.abs((cells["R"] - R) @ safe.frame).max() <= _SAME_CELLS
        if has_same_rays and np.abs(cells["C"] - C).max() <= _SAME_CELLS * np.abs(C).max():
            return
    raise InputError("R, C: they do not describe the set that H and Q do; export the set again")
