"""A record is a few named arrays packed into one Zarr array of bytes, so that it costs two files to sync."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pwse_refine.arrays import Array

METADATA, CHUNK = "zarr.json", "c.0"
_SEALED = ("kind", "format", "problem", "state", "blocks", "records")


@dataclass(frozen=True, eq=False)
class Record:
    arrays: Mapping[str, Array]
    values: Mapping[str, Any] = field(default_factory=dict)

    def files(self) -> dict[str, bytes]:
        fields: dict[str, Any] = {}
        content = bytearray()
        for name, array in self.arrays.items():
            little = np.asarray(array, array.dtype.newbyteorder("<"))
            fields[name] = {"dtype": little.dtype.str, "shape": list(little.shape), "offset": len(content)}
            content += little.tobytes()
        content += b"\n"  # Zarr omits a chunk that is empty or all zeros
        metadata = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": [len(content)],
            "data_type": "uint8",
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [len(content)]}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": 0,
            "codecs": [{"name": "bytes"}],  # with no compressor, the one chunk is the bytes themselves
            "attributes": {"fields": fields, "values": dict(self.values)},
        }
        return {CHUNK: bytes(content), METADATA: json.dumps(metadata).encode()}

    @staticmethod
    def from_files(files: Mapping[str, bytes]) -> Record:
        attributes = json.loads(files[METADATA])["attributes"]
        arrays = {
            name: np.frombuffer(files[CHUNK], at["dtype"], int(np.prod(at["shape"])), at["offset"])
            .reshape(at["shape"])
            .copy()
            for name, at in attributes["fields"].items()
        }
        return Record(arrays, attributes["values"])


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
    own = {name: entry for name, entry in attributes.items() if name in _SEALED}
    return own, seal == _digest(own)


def _digest(attributes: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(attributes, sort_keys=True, default=_plain).encode()).hexdigest()


def _plain(number: np.generic) -> object:
    return number.item()
