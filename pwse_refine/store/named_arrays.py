"""Arrays with named dimensions, as a Zarr group that xarray opens."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pwse_refine.arrays import Array
from pwse_refine.errors import InputError
from pwse_refine.store.folders import Folder, folder_at

Named = dict[str, tuple[tuple[str, ...], Array]]

_MARK = {"written_by": "pwse-refine mine"}


def write_named(out: str | os.PathLike[str], arrays: Named, attributes: Mapping[str, str]) -> None:
    """It replaces only a group of its own. Zarr's format 2 is the one in which text and consolidation are standard."""
    import zarr

    held: dict[str, Any] = {}
    group = zarr.create_group(held, zarr_format=2, attributes={**attributes, **_MARK})
    for name, (dimensions, entries) in arrays.items():
        chunks = tuple(max(1, size) for size in entries.shape)
        names = dict[str, Any](_ARRAY_DIMENSIONS=dimensions)
        array = group.create_array(
            name, shape=entries.shape, dtype=entries.dtype, chunks=chunks, fill_value=None, attributes=names
        )
        array.with_config({"write_empty_chunks": True})[...] = entries
    zarr.consolidate_metadata(held, zarr_format=2)
    folder = folder_at(out)
    files = {key: content.to_bytes() for key, content in held.items()}
    if _is_ours(folder):
        folder.write(files)
    elif folder.children(""):
        raise InputError(f"out: {folder.name} holds something other than duals, and is not overwritten")
    else:
        folder.create(files)


def _is_ours(folder: Folder) -> bool:
    with suppress(ValueError, AttributeError):
        return bool(json.loads(folder.read(".zattrs") or b"{}").items() >= _MARK.items())
    return False
