"""Sets and partitions as plain JSON, in the user's coordinates. Each kind's own keys are in `forms/`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from pwse_refine.errors import InputError
from pwse_refine.numerics.geometry.partition import ConicPartition
from pwse_refine.sets import keys
from pwse_refine.sets.file_form import Entries, FileForm, Table, listed, required
from pwse_refine.sets.kinds import all_forms, form_of, kind_named
from pwse_refine.sets.numbers import real_array

if TYPE_CHECKING:
    from pwse_refine.sets.base import ConvexSet

FORMAT = 3  # the newest
_OF_ONE_PROOF = ("transforms", "proofs", "shift")  # these keys of a certificate hold only beside their own problem


def set_table(safe: ConvexSet) -> Table:
    form = form_of(safe)
    return {"format": form.format_of(safe), **form.table(safe), "certificate": dict(safe.certificate)}


def count_numbers(entry: object) -> int:
    """In a set's table, without its certificate."""
    if isinstance(entry, dict):
        return sum(count_numbers(inner) for key, inner in entry.items() if key not in ("certificate", "format"))
    return sum(map(count_numbers, entry)) if isinstance(entry, list) else 1


def set_from_table(table: object) -> ConvexSet:
    entries = checked_table(table)
    form = marked_form(entries)
    if "plus" in entries and "plus" not in form.keys:
        raise InputError("plus: it goes with core")
    keys.require_known(entries, (*keys.COMMON, "lines", "rays", *form.keys))
    if any(np.size(real_array(entries.get(key, []), key)) for key in ("lines", "rays")):
        form = kind_named("unbounded").form
    safe: ConvexSet = form.read(entries)
    certificate = entries.get("certificate") or {}
    if not isinstance(certificate, Mapping):
        raise InputError("certificate: expected a table of keys")
    safe.certificate = {key: entry for key, entry in certificate.items() if key not in _OF_ONE_PROOF}
    safe.described = {key: entries[key] for key in keys.DESCRIPTION if key in entries}
    return safe


def marked_form(entries: Entries) -> FileForm:
    """A file may have only one, since a user's code might read the one that was not checked."""
    forms = [form for form in all_forms() if form.keys and form.keys[0] in entries]
    if not forms:
        raise InputError("H: missing; a set needs H and h, or pieces")
    if len(forms) > 1:
        raise InputError(f"{' and '.join(form.keys[0] for form in forms)}: a set has only one of them")
    return forms[0]


def checked_table(table: object) -> Entries:
    if not isinstance(table, Mapping):
        raise InputError("the file: expected a table of keys")
    version = table.get("format", 1)
    if not isinstance(version, int | float) or version not in range(FORMAT + 1):  # MATLAB writes 1.0
        raise InputError(f"format: the file has format {version!r:.20}, but this release reads up to {FORMAT}; upgrade")
    return table


def partition_from_table(table: Entries, n: int, key: str = "pieces") -> ConicPartition:
    return ConicPartition(
        real_array(required(piece, "H", prefix), f"{prefix}H", (None, n)) for prefix, piece in listed(table, key)
    )
