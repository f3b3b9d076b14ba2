"""The files of polytopes and implicit sets."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pwse_refine.errors import InputError, NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.solvers.lp import deepest_point
from pwse_refine.sets.file_form import Entries, FileForm, Table, required, stated_centre, vector
from pwse_refine.sets.implicit import ImplicitSet
from pwse_refine.sets.numbers import real_array
from pwse_refine.sets.polytope import Polytope

MOST_ROWS = 200_000
_EQUALITIES = ("Ae", "be", "He")  # as MPT3 names them
_ON_A_FACET = 1e-9  # the origin's distance to it, relative to a typical facet's


class PolytopeForm(FileForm):
    keys = ("H", "h")
    array_names = ("A",)
    format = 1

    def table(self, polytope: Polytope) -> Table:
        return {"center": polytope.center.tolist(), "H": polytope.H.tolist(), "h": polytope.h.tolist()}

    def arrays(self, polytope: Polytope) -> dict[str, Array]:
        return {"center": polytope.center, "H": polytope.H, "h": polytope.h}

    def read(self, entries: Entries) -> Polytope:
        H = _rows(entries, "H")
        h = vector(required(entries, "h"), "h")
        center = stated_centre(entries)
        if center is None:
            center = _inner_point(H, real_array(h, "h", (len(H),)))
        return Polytope(real_array(entries["H"], "H", (None, len(center))), h, center)

    def table_from_arrays(self, unread: dict[str, Array], embedded: Entries, matlab: bool) -> Table | None:
        names = next((pair for pair in (("H", "h"), ("A", "b")) if set(pair) <= set(unread)), None)
        if names is None:
            return None
        if any(unread.get(name, np.zeros(0)).size for name in _EQUALITIES):
            raise InputError("Ae: a set with equalities has no interior")
        H = unread.pop(names[0])
        h = unread.pop(names[1])
        _drop_repeats(unread, H, h)
        return {"H": H, "h": h}


class ImplicitForm(FileForm):
    keys = ("lifted_H", "lifted_h")

    def table(self, safe: ImplicitSet) -> Table:
        rows = {"lifted_H": safe.lifted_H.tolist(), "lifted_h": safe.lifted_h.tolist()}
        return {"center": safe.center.tolist(), **rows}

    def read(self, entries: Entries) -> ImplicitSet:
        offsets = vector(required(entries, "lifted_h"), "lifted_h")
        return ImplicitSet(_rows(entries, "lifted_H"), offsets, vector(required(entries, "center"), "center"))


def _rows(entries: Entries, key: str) -> Array:
    rows = real_array(entries[key], key, (None, None))
    if len(rows) > MOST_ROWS:
        raise InputError(f"{key}: {len(rows)} rows, but the limit is {MOST_ROWS}")
    return rows


def _inner_point(H: Array, h: Array) -> Array:
    """The origin, or the deepest point of a polytope that misses the origin."""
    if not H.shape[1]:
        raise InputError("center: it is empty")
    scale = 1 / np.abs(H).max(axis=0, initial=1e-300)
    acting = np.abs(H * scale).max(axis=1, initial=0) > 1e-150
    rows = H[acting] * scale
    sizes = np.linalg.norm(rows, axis=1)
    room = h[acting] / sizes
    if len(room) and room.min() <= _ON_A_FACET * np.median(np.abs(room)):
        with suppress(NumericalError):
            return np.asarray(scale * deepest_point(rows / sizes[:, None], room, cap=np.abs(room).max() or 1.0)[0])
    return np.zeros(H.shape[1])


def _drop_repeats(unread: dict[str, Array], H: Array, h: Array) -> None:
    """MPT3 holds the same rows as `A` and `b`, and as `H = [A, b]`. A repeat says nothing new."""
    fits = H.ndim == 2 and len(H) == h.size
    side_by_side = np.c_[H, h.ravel()] if fits else np.append(H, h)
    for name, same in (("b", h), ("H", side_by_side)):
        repeats = name in unread and np.array_equal(unread[name].ravel(), same.ravel())
        if repeats and np.array_equal(unread.get("A", H), H):
            del unread[name]
