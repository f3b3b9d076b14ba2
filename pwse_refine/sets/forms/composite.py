"""The files of sets that are made of other sets: products, and curved sets with lines and rays."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pwse_refine.check.arithmetic.quotient import Quotient
from pwse_refine.check.arithmetic.rationals import product
from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.sets import keys
from pwse_refine.sets.file_form import Entries, FileForm, Table, listed, required, stated_centre, vector
from pwse_refine.sets.forms.curved import CurvedForm
from pwse_refine.sets.kinds import form_of
from pwse_refine.sets.matrices import table_of_arrays
from pwse_refine.sets.numbers import real_array
from pwse_refine.sets.product import ProductSet
from pwse_refine.sets.tables import marked_form, set_from_table, set_table
from pwse_refine.sets.unbounded import UnboundedSet


class ProductForm(FileForm):
    keys = ("factors",)

    def table(self, safe: ProductSet) -> Table:
        factors = [{"states": states.tolist(), "set": set_table(factor)} for states, factor in safe.factors]
        return {"center": safe.center.tolist(), "factors": factors}

    def format_of(self, safe: ProductSet) -> int:
        return max(self.format, *(form_of(factor).format_of(factor) for _, factor in safe.factors))

    def read(self, entries: Entries) -> ProductSet:
        factors = []
        for prefix, factor in listed(entries, "factors"):
            states = vector(required(factor, "states", prefix), f"{prefix}states")
            keys.require_known(factor, ("states", "set"), prefix)
            if not len(states) or (states != states.round()).any() or np.abs(states).max() > 1e6:
                raise InputError(f"{prefix}states: expected whole numbers, counted from 0")
            table = required(factor, "set", prefix)
            if isinstance(table, Mapping) and "factors" in table:
                raise InputError("factors: a factor cannot be a product itself")
            if isinstance(table, Mapping) and "nodes" in table:
                raise InputError("factors: a factor cannot have nodes; give each node its own product")
            factors.append((states, set_from_table(table)))
        safe = ProductSet(factors)
        center = stated_centre(entries)
        if center is not None and not np.array_equal(center, safe.center):
            raise InputError("center: it must be made of the factors' centres")
        return safe

    def arrays(self, safe: ProductSet) -> dict[str, Array]:
        arrays = {"center": safe.center}
        for k, (states, factor) in enumerate(safe.factors):
            of_factor = {"states": states} | form_of(factor).arrays(factor)
            arrays |= {f"factor{k}_{name}": array for name, array in of_factor.items()}
        return arrays

    def table_from_arrays(self, unread: dict[str, Array], embedded: Entries, matlab: bool) -> Table | None:
        hints = embedded.get("factors")
        tables = [entry.get("set") for entry in hints if isinstance(entry, Mapping)] if isinstance(hints, list) else []
        factors: list[Table] = []
        while (prefix := f"factor{len(factors)}_") + "states" in unread:
            of_factor = {
                name.removeprefix(prefix): unread.pop(name) for name in list(unread) if name.startswith(prefix)
            }
            hint = tables[len(factors)] if len(factors) < len(tables) else {}
            factors.append({"states": of_factor.pop("states"), "set": table_of_arrays(of_factor, hint, matlab, prefix)})
        return {"factors": factors} if factors else None

    def parts(self, safe: ProductSet) -> list[tuple[str, object]]:
        return [("", safe), *((f"factor{k}_", factor) for k, (_, factor) in enumerate(safe.factors))]


class UnboundedForm(FileForm):
    """`lines` and `rays` stand beside the keys of a curved form."""

    def table(self, safe: UnboundedSet) -> Table:
        form = _curved_form_of(safe)
        embedded = form.mapped(form.table(safe.section), safe.quotient.embedding)
        return embedded | {"lines": safe.lines.tolist(), "rays": safe.rays.tolist()}

    def format_of(self, safe: UnboundedSet) -> int:
        return max(self.format, _curved_form_of(safe).format)

    def read(self, entries: Entries) -> UnboundedSet:
        form = marked_form(entries)
        if isinstance(form, ProductForm):
            raise InputError("lines: in a product, each factor has its own lines and rays")
        if not isinstance(form, CurvedForm):
            raise InputError(f"lines: only a curved set has lines and rays; here they follow from {form.keys[0]}")
        n = len(form.centre(entries))
        lines = real_array(entries.get("lines", []), "lines", (None, n))
        rays = real_array(entries.get("rays", []), "rays", (None, n))
        quotient = Quotient.along(lines)
        if not len(quotient.kept):
            raise InputError("lines: they span the space; write it as a polytope with no rows")
        M = quotient.exact_M
        safe = UnboundedSet(form.read_section(entries, M), quotient, product(rays, M.T))
        safe.as_read = form.unmapped(entries) | {"lines": lines, "rays": rays}
        return safe

    def arrays(self, safe: UnboundedSet) -> dict[str, Array]:
        arrays = _curved_form_of(safe).embedded_arrays(safe.section, safe.quotient)
        return arrays | {"lines": safe.lines, "rays": safe.rays}


def _curved_form_of(safe: UnboundedSet) -> CurvedForm:
    form = form_of(safe.section)
    assert isinstance(form, CurvedForm)
    return form
