"""The files of ellipsoids and piecewise sets, with or without a summand."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from pwse_refine.check.arithmetic.quotient import Quotient
from pwse_refine.check.arithmetic.rationals import product, rounded
from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.sets import keys
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.file_form import Entries, FileForm, Table, listed, pages, required, stated_centre
from pwse_refine.sets.numbers import real_array
from pwse_refine.sets.piecewise import PiecewiseSemiEllipsoid
from pwse_refine.sets.summed import SummedSet
from pwse_refine.sets.tables import partition_from_table

_SKEW = 1e-7  # of a form, where the set is round. Its inverse is then off by the square of that.


class CurvedForm(FileForm):
    """The form of a bounded set to which a file may add `lines` and `rays`."""

    @abstractmethod
    def centre(self, entries: Entries) -> Array:
        """The file's, or else the origin."""

    @abstractmethod
    def mapped(self, entries: Entries, M: Array) -> Table:
        """The table of the set's image under M. Each entry is worked out exactly, and rounded once."""

    @abstractmethod
    def unmapped(self, entries: Entries) -> Table:
        """The file's own numbers, as arrays under this form's keys."""

    @abstractmethod
    def read_section(self, entries: Entries, M: Array) -> Any:
        """The set's image under M, with its centre in rationals too."""

    @abstractmethod
    def embedded_arrays(self, section: Any, quotient: Quotient) -> dict[str, Array]:
        """The arrays of a set across some lines, in the coordinates that have those lines."""


class PiecewiseForm(CurvedForm):
    keys: tuple[str, ...] = ("pieces",)
    array_names = ("Q", "R", "C")
    format = 1
    list_key = "pieces"

    def table(self, safe: Any) -> Table:
        support = safe.in_form("support")
        pieces = zip(support.partition.cones, support.Q, strict=True)
        return {
            "center": safe.center.tolist(),
            "pieces": [{"H": cone.H.tolist(), "Q": Q.tolist()} for cone, Q in pieces],
        }

    def read(self, entries: Entries) -> Any:
        safe = self._piecewise(entries)
        if safe.pieces == 1 and not safe.partition.cones[0].H.any():
            with suppress(InputError):  # if Q is not definite, the verifier will say so
                return Ellipsoid(self._forms(entries, safe.n)[0], safe.center)
        return safe

    def arrays(self, safe: Any) -> dict[str, Array]:
        """`R` and `C` make membership a few lines in any language: see docs/sets.md."""
        cones = safe.partition.cones
        rows = max(len(cone.H) for cone in cones)
        H = np.array([np.pad(cone.H, ((0, rows - len(cone.H)), (0, 0))) for cone in cones])
        cells = safe.function.rounded[0]
        return {"center": safe.center, "H": H, "Q": safe.Q, "R": cells.fan.R @ safe.function.to_round, "C": cells.C}

    def table_from_arrays(self, unread: dict[str, Array], embedded: Entries, matlab: bool) -> Table | None:
        if "Q" not in unread:
            return None
        forms = pages(unread.pop("Q"), "Q", matlab)
        given = unread.pop("H", np.zeros(0))
        walls = pages(given, "H", matlab) if given.size else np.zeros((1, 0, forms.shape[2]))
        if len(walls) != len(forms):
            raise InputError(f"H: expected one page for each of the {len(forms)} pages of Q")
        return {self.list_key: [{"H": H[H.any(axis=1)], "Q": Q} for H, Q in zip(walls, forms, strict=True)]}

    def centre(self, entries: Entries) -> Array:
        if (center := stated_centre(entries)) is not None:
            return center
        prefix, first = listed(entries, self.list_key)[0]
        n = len(real_array(required(first, "Q", prefix), "Q", (None, None)))
        if not n:
            raise InputError("center: it is empty")
        return np.zeros(n)

    def mapped(self, entries: Entries, M: Array) -> Table:
        """The image has the support function `h(M'y)`, so walls map as points do."""
        n = M.shape[1]
        pieces = []
        for cone, Q in zip(partition_from_table(entries, n, self.list_key).cones, self._forms(entries, n), strict=True):
            if not selects(M):
                require_symmetric(Q[None], np.diag(np.abs(Q.diagonal()).clip(1e-100) ** -0.5), self.list_key)
            pieces.append({"H": mapped_points(cone.H, M).tolist(), "Q": mapped_form(Q, M).tolist()})
        return {"center": mapped_points(self.centre(entries)[None], M)[0].tolist(), self.list_key: pieces}

    def unmapped(self, entries: Entries) -> Table:
        center = self.centre(entries)
        cones = partition_from_table(entries, len(center), self.list_key).cones
        pieces = zip(cones, self._forms(entries, len(center)), strict=True)
        return {"center": center, self.list_key: [{"H": cone.H, "Q": Q} for cone, Q in pieces]}

    def read_section(self, entries: Entries, M: Array) -> Any:
        section = self.read(self.mapped(entries, M))
        section.exact_center = product(M, self.centre(entries))
        return section

    def embedded_arrays(self, section: Any, quotient: Quotient) -> dict[str, Array]:
        arrays = self.arrays(section)
        for name in arrays.keys() & {"center", "H", "Q", "plus"}:
            arrays[name] = arrays[name] @ quotient.embedding.T
        arrays["Q"] = quotient.embedding @ arrays["Q"]
        if "R" in arrays:
            arrays["R"] = arrays["R"] @ quotient.M
        return arrays

    def _piecewise(self, entries: Entries) -> PiecewiseSemiEllipsoid:
        center = self.centre(entries)
        partition = partition_from_table(entries, len(center), self.list_key)
        Q = self._forms(entries, len(center))
        safe = PiecewiseSemiEllipsoid(partition, Q, "support", center)
        require_symmetric(Q, safe.function.to_round, self.list_key)
        return safe

    def _forms(self, entries: Entries, n: int) -> Array:
        forms = []
        for prefix, piece in listed(entries, self.list_key):
            keys.require_known(piece if isinstance(piece, Mapping) else (), ("H", "Q"), prefix)
            forms.append(real_array(required(piece, "Q", prefix), f"{prefix}Q", (n, n)))
        return np.array(forms)


class EllipsoidForm(PiecewiseForm):
    """An ellipsoid is written as a piecewise set of one piece, so it has no key of its own."""

    keys = ()

    def table(self, safe: Ellipsoid) -> Table:
        return {"center": safe.center.tolist(), "pieces": [{"H": [], "Q": safe.Q.tolist()}]}

    def arrays(self, safe: Ellipsoid) -> dict[str, Array]:
        return {"center": safe.center, "H": np.zeros((1, 0, safe.n)), "Q": safe.Q[None]}


class SummedForm(PiecewiseForm):
    keys = ("core", "plus")
    format = 2
    list_key = "core"

    def table(self, safe: SummedSet) -> Table:
        core = super().table(safe.core)
        return {"center": core["center"], "core": core["pieces"], "plus": safe.plus.tolist()}

    def read(self, entries: Entries) -> SummedSet:
        return SummedSet(self._piecewise(entries), required(entries, "plus"))

    def arrays(self, safe: SummedSet) -> dict[str, Array]:
        return super().arrays(safe.core) | {"plus": safe.plus}

    def table_from_arrays(self, unread: dict[str, Array], embedded: Entries, matlab: bool) -> Table | None:
        core = super().table_from_arrays(unread, embedded, matlab) if "plus" in unread else None
        return core and core | {"plus": unread.pop("plus")}

    def mapped(self, entries: Entries, M: Array) -> Table:
        plus = real_array(required(entries, "plus"), "plus", (None, M.shape[1]))
        return super().mapped(entries, M) | {"plus": mapped_points(plus, M).tolist()}

    def unmapped(self, entries: Entries) -> Table:
        return super().unmapped(entries) | {"plus": real_array(entries["plus"], "plus")}

    def read_section(self, entries: Entries, M: Array) -> SummedSet:
        section = self.read(self.mapped(entries, M))
        section.core.exact_center = product(M, self.centre(entries))
        return section


def selects(M: Array) -> bool:
    """Whether M only picks or pads coordinates. Floats are then exact."""
    return bool(np.isin(M, (0, 1)).all() and (np.count_nonzero(M, axis=1) <= 1).all())


def mapped_points(points: Array, M: Array) -> Array:
    return np.asarray(points @ rounded(M).T) if selects(M) else rounded(product(points, M.T))


def mapped_form(Q: Array, M: Array) -> Array:
    """`M Q M'`."""
    if selects(M):
        return np.asarray(rounded(M) @ Q @ rounded(M).T)
    image = product(product(M, Q), M.T)
    return rounded((image + image.T) / 2)


def require_symmetric(Q: Array, to_round: Array, key: str) -> None:
    """The skew part does not change `y'Qy`, but it changes the inverse of Q, which a user's code may take."""
    skew = np.abs(to_round @ (Q - Q.transpose(0, 2, 1)) @ to_round.T).max(axis=(1, 2))
    if skew.max() > _SKEW:
        raise InputError(f"{key}[{skew.argmax()}].Q: it must be symmetric")
