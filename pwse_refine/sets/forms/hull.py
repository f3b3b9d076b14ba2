"""The files of hulls of ellipsoids."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pwse_refine.check.arithmetic.quotient import Quotient
from pwse_refine.check.arithmetic.rationals import product
from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.sets import keys
from pwse_refine.sets.file_form import Entries, Table, listed, pages, required, stated_centre, vector
from pwse_refine.sets.forms.curved import CurvedForm, mapped_form, mapped_points, require_symmetric
from pwse_refine.sets.hull import Hull
from pwse_refine.sets.numbers import real_array

MOST_ELLIPSOIDS = 20_000


class HullForm(CurvedForm):
    keys = ("ellipsoids",)
    array_names = ("ellipsoids_Q", "ellipsoids_offset")
    format = 3

    def table(self, hull: Hull) -> Table:
        return _table(hull.center, hull.Q, hull.offsets)

    def read(self, entries: Entries) -> Hull:
        center = self.centre(entries)
        hull = Hull(*_members(entries, len(center)), center)
        require_symmetric(hull.Q, hull.to_round, "ellipsoids")
        return hull

    def arrays(self, hull: Hull) -> dict[str, Array]:
        return {"center": hull.center, "ellipsoids_Q": hull.Q, "ellipsoids_offset": hull.offsets}

    def table_from_arrays(self, unread: dict[str, Array], embedded: Entries, matlab: bool) -> Table | None:
        if "ellipsoids_Q" not in unread:
            return None
        Q = pages(unread.pop("ellipsoids_Q"), "ellipsoids_Q", matlab)
        offsets = real_array(unread.pop("ellipsoids_offset", np.zeros(Q.shape[:2])), "ellipsoids_offset", Q.shape[:2])
        return {"ellipsoids": [{"Q": shape, "offset": offset} for shape, offset in zip(Q, offsets, strict=True)]}

    def centre(self, entries: Entries) -> Array:
        if (center := stated_centre(entries)) is not None:
            return center
        prefix, first = listed(entries, "ellipsoids")[0]
        return np.zeros(max(1, len(real_array(required(first, "Q", prefix), f"{prefix}Q", (None, None)))))

    def mapped(self, entries: Entries, M: Array) -> Table:
        Q, offsets = _members(entries, M.shape[1])
        center = mapped_points(self.centre(entries)[None], M)[0]
        return _table(center, np.array([mapped_form(shape, M) for shape in Q]), mapped_points(offsets, M))

    def unmapped(self, entries: Entries) -> Table:
        center = self.centre(entries)
        return _table(center, *_members(entries, len(center)))

    def read_section(self, entries: Entries, M: Array) -> Hull:
        section = self.read(self.mapped(entries, M))
        section.exact_center = product(M, self.centre(entries))
        return section

    def embedded_arrays(self, section: Hull, quotient: Quotient) -> dict[str, Array]:
        E = quotient.embedding
        return self.arrays(Hull(E @ section.Q @ E.T, section.offsets @ E.T, E @ section.center))


def _table(center: Array, Q: Array, offsets: Array) -> Table:
    members = [
        {"Q": shape.tolist(), **({"offset": offset.tolist()} if offset.any() else {})}
        for shape, offset in zip(Q, offsets, strict=True)
    ]
    return {"center": center.tolist(), "ellipsoids": members}


def _members(entries: Entries, n: int) -> tuple[Array, Array]:
    members = listed(entries, "ellipsoids")
    if len(members) > MOST_ELLIPSOIDS:
        raise InputError(f"ellipsoids: there are {len(members)}, but the limit is {MOST_ELLIPSOIDS}")
    forms = []
    offsets = []
    for prefix, member in members:
        keys.require_known(member if isinstance(member, Mapping) else (), ("Q", "offset"), prefix)
        forms.append(real_array(required(member, "Q", prefix), f"{prefix}Q", (n, n)))
        offset = vector(member.get("offset", np.zeros(n)), f"{prefix}offset")
        offsets.append(real_array(offset, f"{prefix}offset", (n,)))
    return np.array(forms), np.array(offsets)
