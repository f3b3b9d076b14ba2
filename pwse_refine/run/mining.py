"""`mine`: take the prices from the first method that has any, and write what was asked for."""

from __future__ import annotations

from typing import Any

from pwse_refine.errors import InputError
from pwse_refine.run.store.named_arrays import write_named
from pwse_refine.search.state import State


def obstacles(state: State, out: str | None) -> dict[str, Any]:
    """A name that ends in .zarr gets arrays. Any other gets a suggested partition."""
    prices = next(filter(None, (method.prices(state) for method in state.methods)), None)
    if prices is None:
        why = "none of its searches has left any" if state.seeded else "its round 0 is unfinished; resume it"
        raise InputError(f"run: the store holds no duals, because {why}")
    table = prices.table(state.problem)
    if out is None:
        return table
    if out.rstrip("/").lower().endswith(".zarr"):
        write_named(out, prices.arrays(), {"problem": state.problem.name, "measure": prices.measure})
        return table
    if prices.suggest is None:
        raise InputError(
            f"out: the {prices.of} has no partition to suggest; for its duals, give a name that ends in .zarr"
        )
    return table | {"suggestion": prices.suggest(out)}
