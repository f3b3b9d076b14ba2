"""A graph's results as records, and back. The names in quotes are the stored format, and never change."""

from __future__ import annotations

import numpy as np

from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.prepare.bounds import GraphBound
from pwse_refine.prepare.graph.centring import CentredGraph
from pwse_refine.prepare.graph.models import Frames
from pwse_refine.search.records import Record

_FRAMES = {
    "centres": ("node", "state"),
    "W": ("node", "state", "coordinate"),
    "trims": ("edge", "input"),
    "input_scales": ("node", "input"),
    "window": ("side", "state"),
}
_CENTRE_VALUES = ("symmetric", "margin", "share")
_BOUND_VALUES = ("volume", "converged", "is_whole")


def centre_record(centred: CentredGraph) -> Record:
    arrays = {name: getattr(centred.frames, name) for name in _FRAMES}
    if centred.gains is not None:
        arrays["gains"] = centred.gains
    values = {name: getattr(centred, name) for name in _CENTRE_VALUES}
    return Record(arrays, values, {**_FRAMES, "gains": ("edge", "input", "coordinate")})


def centre_of(record: Record) -> CentredGraph:
    frames = Frames(**{name: record.arrays[name] for name in _FRAMES})
    return CentredGraph(frames, gains=record.arrays.get("gains"), **record.values)


def bound_record(bound: GraphBound) -> Record:
    arrays = {
        "H": np.vstack([rows.H for rows in bound.rows]),
        "h": np.concatenate([rows.h for rows in bound.rows]),
        "facets": np.array([len(rows) for rows in bound.rows]),
    }
    values = {name: getattr(bound, name) for name in _BOUND_VALUES}
    return Record(arrays, values, {"H": ("facet", "state"), "h": ("facet",), "facets": ("node",)})


def bound_of(record: Record) -> GraphBound:
    ends = record.arrays["facets"].cumsum()[:-1]
    rows = zip(np.split(record.arrays["H"], ends), np.split(record.arrays["h"], ends), strict=True)
    return GraphBound(tuple(Halfspaces(H.copy(), h.copy()) for H, h in rows), **record.values)
