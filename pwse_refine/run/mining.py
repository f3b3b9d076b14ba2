"""`mine`: take the prices from the graph, the hull or the partition, and write what was asked for."""

from __future__ import annotations

from typing import Any

from pwse_refine.errors import InputError
from pwse_refine.methods.hull.prices import hull_obstacles, is_mined_from_hull, write_hull_prices
from pwse_refine.methods.piecewise.mining.advice import mined
from pwse_refine.methods.piecewise.mining.arrays import write_duals
from pwse_refine.methods.piecewise.mining.suggestion import suggested
from pwse_refine.methods.polytope.prices import graph_obstacles, write_graph_prices
from pwse_refine.search.state import State


def obstacles(state: State, out: str | None) -> dict[str, Any]:
    """A name that ends in .zarr gets arrays. Any other gets a suggested partition."""
    arrays = out if out is not None and out.rstrip("/").lower().endswith(".zarr") else None
    partition = None if arrays else out
    if not state.problem.is_plain:
        _require_none(partition, "a graph")
        found = graph_obstacles(state)
        if arrays:
            write_graph_prices(state, found, arrays)
    elif is_mined_from_hull(state):
        _require_none(partition, "a hull")
        found = hull_obstacles(state)
        if arrays:
            write_hull_prices(state, arrays)
    else:
        found = mined(state)
        if arrays:
            write_duals(state, arrays)
        elif partition is not None:
            found["suggestion"] = suggested(state, partition)
    return found


def _require_none(partition: str | None, source: str) -> None:
    if partition is not None:
        raise InputError(f"out: {source} has no partition to suggest; for its duals, give a name that ends in .zarr")
