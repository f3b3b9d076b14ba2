"""Arrays with named dimensions, as a Zarr group that xarray opens."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pwse_refine.errors import InputError
from pwse_refine.run.store.folders import Folder, folder_at
from pwse_refine.search.prices import Named

_MARK = {"written_by": "pwse-refine mine"}
_METADATA = {".zattrs", ".zgroup", ".zmetadata"}


def write_named(out: str | os.PathLike[str], arrays: Named, attributes: Mapping[str, Any]) -> None:
    """It replaces only a group of its own. Zarr's format 2 is the one in which text and consolidation are standard."""
    import zarr

    folder = folder_at(out)
    attributes = {**attributes, **_MARK, "arrays": list(arrays)}
    if folder.children("") and not _holds_only_duals(folder, attributes):
        raise InputError(
            f"out: {folder.name} holds something other than duals, and is not overwritten; "
            "remove it, or choose another name"
        )
    held: dict[str, Any] = {}
    group = zarr.create_group(held, zarr_format=2, attributes=attributes)
    for name, (dimensions, entries) in arrays.items():
        chunks = tuple(max(1, size) for size in entries.shape)
        names = dict[str, Any](_ARRAY_DIMENSIONS=dimensions)
        array = group.create_array(
            name, shape=entries.shape, dtype=entries.dtype, chunks=chunks, fill_value=None, attributes=names
        )
        array.with_config({"write_empty_chunks": True})[...] = entries
    zarr.consolidate_metadata(held, zarr_format=2)
    folder.replace({key: content.to_bytes() for key, content in held.items()})


def _holds_only_duals(folder: Folder, new: Mapping[str, Any]) -> bool:
    """A user may have added arrays or attributes. An earlier release listed no arrays, so the new list stands in."""
    with suppress(ValueError, AttributeError, TypeError):
        old = json.loads(folder.read(".zattrs") or b"{}")
        is_ours = old.items() >= _MARK.items() and old.keys() <= new.keys()
        return bool(is_ours) and set(folder.children("")) <= {*_METADATA, *old.get("arrays", new["arrays"])}
    return False
