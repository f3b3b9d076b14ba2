"""Records and groups as the files of Zarr. A record is one array of bytes, so that it costs two files to sync."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from pwse_refine.numerics.arrays import Array
from pwse_refine.search.records import Record

METADATA = "zarr.json"
CHUNK = "c.0"
_SEALED = ("kind", "format", "problem", "state", "blocks", "records")


def record_files(record: Record) -> dict[str, bytes]:
    fields: dict[str, Any] = {}
    content = bytearray()
    for name, array in record.arrays.items():
        little = np.asarray(array, array.dtype.newbyteorder("<"))
        fields[name] = {"dtype": little.dtype.str, "shape": list(little.shape), "offset": len(content)}
        if name in record.dimensions:
            fields[name]["dimensions"] = list(record.dimensions[name])
        content += little.tobytes()
    content += b"\n"  # Zarr omits a chunk that is empty or all zeros
    return array_files(np.frombuffer(content, np.uint8), ("byte",), {"fields": fields, "values": dict(record.values)})


def record_from_files(files: Mapping[str, bytes]) -> Record:
    attributes = json.loads(files[METADATA])["attributes"]
    arrays = {
        name: np.frombuffer(files[CHUNK], at["dtype"], int(np.prod(at["shape"])), at["offset"])
        .reshape(at["shape"])
        .copy()
        for name, at in attributes["fields"].items()
    }
    return Record(arrays, attributes["values"])


def array_files(array: Array, dimensions: tuple[str, ...], attributes: Mapping[str, Any]) -> dict[str, bytes]:
    """A Zarr array in one chunk. With no compressor, that chunk is the bytes themselves."""
    metadata = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(array.shape),
        "data_type": array.dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [max(1, size) for size in array.shape]}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": 0,
        "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}],
        "dimension_names": list(dimensions),
        "attributes": dict(attributes),
    }
    content = np.asarray(array, array.dtype.newbyteorder("<")).tobytes()
    return {"c" + ".0" * array.ndim: content, METADATA: json.dumps(metadata).encode()}


def checksum(files: Mapping[str, bytes]) -> str:
    return hashlib.sha256(files[METADATA] + files[CHUNK]).hexdigest()


def group_file(attributes: Mapping[str, Any] | None = None) -> bytes:
    """A Zarr group's metadata. Attributes are sealed with their own checksum."""
    sealed = {} if attributes is None else {**attributes, "sha256": _digest(attributes)}
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": sealed}, default=_plain).encode()


def group_attributes(content: bytes | None) -> tuple[dict[str, Any], bool]:
    """The attributes, and whether their seal is unbroken. Those that a user has added are passed over."""
    try:
        attributes = dict(json.loads(content or b"")["attributes"])
    except (ValueError, KeyError, TypeError):
        return {}, False
    seal = attributes.pop("sha256", None)
    sealed = {name: entry for name, entry in attributes.items() if name in _SEALED}
    return sealed, seal == _digest(sealed)


def _digest(attributes: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(attributes, sort_keys=True, default=_plain).encode()).hexdigest()


def _plain(number: np.generic) -> object:
    return number.item()
