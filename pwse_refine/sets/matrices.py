"""Sets as the plain arrays of a `.mat` or `.npz` file. Those are what a user's code reads, so they are what loads."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.errors import InputError
from pwse_refine.sets import keys
from pwse_refine.sets.base import ConvexSet, real_array
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.implicit import ImplicitSet
from pwse_refine.sets.piecewise import PiecewiseSemiEllipsoid
from pwse_refine.sets.polytope import Polytope
from pwse_refine.sets.product import ProductSet
from pwse_refine.sets.summed import SummedSet
from pwse_refine.sets.tables import set_from_table, set_table
from pwse_refine.sets.unbounded import UnboundedSet

_EQUALITIES = ("Ae", "be", "He")
_ARRAYS = ("json", "center", "lines", "rays", "plus", "H", "h", "A", "Q", "R", "C", "lifted_H", "lifted_h")


def set_arrays(found: ConvexSet) -> dict[str, Array]:
    """`R` and `C` make membership a few lines in any language: see docs/sets.md."""
    if isinstance(found, Polytope):
        return {"center": found.center, "H": found.H, "h": found.h}
    if isinstance(found, ImplicitSet):
        return {"center": found.center, "lifted_H": found.lifted_H, "lifted_h": found.lifted_h}
    if isinstance(found, ProductSet):
        arrays = {"center": found.center}
        for k, (states, factor) in enumerate(found.factors):
            arrays |= {f"factor{k}_{name}": array for name, array in ({"states": states} | set_arrays(factor)).items()}
        return arrays
    if isinstance(found, UnboundedSet):
        E, arrays = found.quotient.embedding, set_arrays(found.section)
        arrays |= {name: arrays[name] @ E.T for name in ("center", "H", "Q", "plus") if name in arrays}
        arrays |= {"R": arrays["R"] @ found.quotient.M} if "R" in arrays else {}
        return arrays | {"Q": E @ arrays["Q"], "lines": found.lines, "rays": found.rays}
    if isinstance(found, SummedSet):
        return set_arrays(found.core) | {"plus": found.plus}
    if isinstance(found, Ellipsoid):
        return {"center": found.center, "H": np.zeros((1, 0, found.n)), "Q": found.Q[None]}
    assert isinstance(found, PiecewiseSemiEllipsoid)
    cones, function = found.partition.cones, found.function
    rows = max(len(cone.H) for cone in cones)
    H = np.array([np.pad(cone.H, ((0, rows - len(cone.H)), (0, 0))) for cone in cones])
    cells = function.rounded[0]
    return {"center": found.center, "H": H, "Q": found.Q, "R": cells.fan.R @ function.to_round, "C": cells.C}


def set_from_arrays(arrays: Mapping[str, Array], embedded: Mapping[str, Any], matlab: bool) -> ConvexSet:
    """The arrays are the set. The embedded JSON lends its certificate, and must otherwise say the same."""
    if embedded and set(arrays) <= {"json"}:
        return set_from_table(embedded)
    found = set_from_table(_table_of(arrays, embedded, matlab))
    for prefix, part in _parts(found):
        cells = {name: _pages(arrays[prefix + name], name, matlab) for name in "RC" if prefix + name in arrays}
        if cells and not (isinstance(part, Polytope | ImplicitSet | ProductSet) and len(cells) == 1):
            _require_same_cells(part, cells)
    if set(embedded) & set(keys.FORMS) and _geometry(set_from_table(embedded)) != _geometry(found):
        found.contradiction = "its arrays and its variable json describe different sets; remove json, or export again"
    return found


def is_read(name: str) -> bool:
    """Whether a variable of this name could be a part of a set. A saved workspace holds many that could not."""
    try:
        keys.require_known([name], _ARRAYS)
    except InputError:
        return True
    return name in _ARRAYS or name.startswith("factor")


def _parts(found: ConvexSet) -> list[tuple[str, ConvexSet]]:
    """The set and its factors, each with the prefix of its arrays."""
    factors = found.factors if isinstance(found, ProductSet) else []
    return [("", found), *((f"factor{k}_", factor) for k, (_, factor) in enumerate(factors))]


def _geometry(found: ConvexSet) -> object:
    """The set's table without its certificates and its rows of zeros, which only pad the arrays."""

    def plain(entry: Any) -> Any:
        if isinstance(entry, dict) and "Q" in entry:
            return [[row for row in entry["H"] if any(row)], entry["Q"]]
        if isinstance(entry, dict):
            return {key: plain(own) for key, own in entry.items() if key != "certificate"}
        return [plain(own) for own in entry] if isinstance(entry, list) else entry

    return plain(set_table(found))


def _table_of(arrays: Mapping[str, Array], embedded: object, matlab: bool, prefix: str = "") -> dict[str, Any]:
    hints = embedded if isinstance(embedded, Mapping) else {}
    table = {key: entry for key, entry in hints.items() if key in ("format", "certificate", "kind", "names")}
    unread = {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
    table |= {name: unread.pop(name) for name in ("center", "lines", "rays", "plus") if name in unread}
    if "factor0_states" in unread and not prefix:
        table["factors"] = _factor_tables(unread, hints.get("factors"), matlab)
    elif "lifted_H" in unread and "lifted_h" in unread:
        table |= {"lifted_H": unread.pop("lifted_H"), "lifted_h": unread.pop("lifted_h").ravel()}
        table["center"] = table.get("center", np.zeros(0)).ravel()
    elif "Q" in unread:
        table["core" if "plus" in table else "pieces"] = _piece_tables(unread, matlab)
    elif pair := next((pair for pair in (("H", "h"), ("A", "b")) if set(pair) <= set(unread)), None):
        if any(unread.get(name, np.zeros(0)).size for name in _EQUALITIES):
            raise InputError("Ae: a set with equalities has no interior")
        table |= {"H": unread.pop(pair[0]), "h": unread.pop(pair[1])}
        _drop_repeats(unread, table["H"], table["h"])
    else:
        held = ", ".join(sorted(unread)[:10]) or "nothing"
        raise InputError(f"the file: expected the arrays H and h, or A and b, or H and Q; it holds {held:.200}")
    if stray := next((name for name in unread if re.match(r"factor\d+_", name)), None):
        raise InputError(f"{stray}: the factors must be counted from 0, each with its states")
    # The plant's A, or a weight R, may lie beside the set.
    stated = [name for name, array in unread.items() if array.size and name not in ("A", "R", "C", "a", "r", "q")]
    keys.require_known([*stated, *table], (*table, "json", "center", "states", "lines", "rays"), prefix)
    return table


def _factor_tables(unread: dict[str, Array], hints: object, matlab: bool) -> list[dict[str, Any]]:
    listed = [entry.get("set") for entry in hints if isinstance(entry, Mapping)] if isinstance(hints, list) else []
    factors: list[dict[str, Any]] = []
    while (prefix := f"factor{len(factors)}_") + "states" in unread:
        hint = listed[len(factors)] if len(factors) < len(listed) else {}
        factors.append({"states": unread[prefix + "states"], "set": _table_of(unread, hint, matlab, prefix)})
        for name in [name for name in unread if name.startswith(prefix)]:
            del unread[name]
    return factors


def _piece_tables(unread: dict[str, Array], matlab: bool) -> list[dict[str, Array]]:
    forms = _pages(unread.pop("Q"), "Q", matlab)
    given = unread.pop("H", np.zeros(0))
    walls = _pages(given, "H", matlab) if given.size else np.zeros((1, 0, forms.shape[2]))
    if len(walls) != len(forms):
        raise InputError(f"H: expected one page for each of the {len(forms)} pages of Q")
    return [{"H": H[H.any(axis=1)], "Q": Q} for H, Q in zip(walls, forms, strict=True)]


def _drop_repeats(unread: dict[str, Array], H: Array, h: Array) -> None:
    """MPT3 holds the same rows as `A` and `b`, and as `H = [A, b]`. A repeat says nothing new."""
    for name, same in (("b", h), ("H", np.append(H, h) if H.ndim != 2 or len(H) != h.size else np.c_[H, h.ravel()])):
        repeats = name in unread and np.array_equal(unread[name].ravel(), same.ravel())
        if repeats and np.array_equal(unread.get("A", H), H):
            del unread[name]


def _pages(array: Array, name: str, matlab: bool) -> Array:
    """MATLAB pages along the last axis, and drops it where there is one page."""
    array = real_array(array, name)
    if array.ndim not in (2, 3):
        raise InputError(f"{name}: expected pages of matrices, got shape {array.shape}")
    return array[None] if array.ndim == 2 else np.moveaxis(array, 2, 0) if matlab else array


def _require_same_cells(found: ConvexSet, own: Mapping[str, Array]) -> None:
    """A user's code may read R and C in place of H and Q, so they must say the same."""
    try:
        expected = set_arrays(found)
    except InputError:  # the pieces are no partition, which the verifier will say
        return
    if "R" not in expected:
        raise InputError("R, C: they belong to a set of several pieces, and this is not one")
    R, C, theirs, heights = expected["R"], expected["C"], own.get("R"), own.get("C")
    if theirs is not None and heights is not None and (theirs.shape, heights.shape) == (R.shape, C.shape):
        frame = found.frame
        if np.abs((theirs - R) @ frame).max() <= 1e-9 and np.abs(heights - C).max() <= 1e-9 * np.abs(C).max():
            return
    raise InputError("R, C: they do not describe the set that H and Q do; export the set again")
