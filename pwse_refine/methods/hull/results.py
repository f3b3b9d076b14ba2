"""What the search for a hull has found, beside the set. It is stored in a permanent schema."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.numerics.arrays import Array
from pwse_refine.search.block import BlockState
from pwse_refine.search.method import Storage
from pwse_refine.search.options import Options
from pwse_refine.search.records import Record, Source, Stored, arrays_of, sources_of
from pwse_refine.search.state import State


@dataclass(frozen=True, eq=False)
class HullResults:
    """Each array has a row for each round. Elasticities are relative gains of volume, for a relative growth."""

    volumes: Array  # of the round's chains, roughly, and whether or not they were proved
    state_limits: Array  # the elasticity in the room that each of the reduced problem's limits leaves the centre
    input_limits: Array  # the same for the input limits, followed by those that tie the input to the state
    modes: Array  # each mode's share of the duals
    disturbance: Array  # the elasticity in its size

    def __len__(self) -> int:
        return len(self.volumes)

    def __add__(self, later: HullResults) -> HullResults:
        return HullResults(
            *(np.concatenate(pair) for pair in zip(vars(self).values(), vars(later).values(), strict=True))
        )


def hull_results(block: BlockState) -> HullResults | None:
    results: HullResults | None = block.results.get("hull")
    return results


def volumes_by_round(block: BlockState) -> Array:
    results = hull_results(block)
    return np.zeros(0) if results is None else results.volumes


def log_round(block: BlockState, row: HullResults) -> None:
    earlier = hull_results(block)
    block.results["hull"] = row if earlier is None else earlier + row


class HullStorage(Storage):
    def sources(self, block: BlockState) -> dict[str, Source]:
        return sources_of("", {"hull": hull_results(block)}, _record)

    def restore(self, block: BlockState, stored: Stored, options: Options) -> None:
        if "hull" in stored.records:
            block.results["hull"] = HullResults(**stored.records["hull"].arrays)
        if any(role in ("hull", "own/hull") or role.startswith("checkpoint/hull/") for role in stored.lost):
            block.drop_checkpoint("hull")  # a round needs all its jobs

    def plain_results(self, state: State) -> dict[str, Record]:
        by_block = enumerate(map(hull_results, state.blocks))
        return {f"hull{index}": _record(results) for index, results in by_block if results}


def _record(results: HullResults) -> Record:
    axes = {
        "volumes": ("round",),
        "state_limits": ("round", "state_limit"),
        "input_limits": ("round", "input_limit"),
        "modes": ("round", "mode"),
        "disturbance": ("round",),
    }
    return Record(arrays_of(results, axes), {}, axes)
