"""What one value's run gives to the run of the next value."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.check.errors import Rejection
from pwse_refine.search.block import BlockState
from pwse_refine.search.state import State


def seed_from(state: State, neighbour: State) -> None:
    """Its results are only first guesses, so they need not be valid here."""
    for block, other in _pairs(state, neighbour):
        for method in state.methods:
            method.seed_from(block, other)


def take_larger_sets(state: State, neighbour: State) -> bool:
    """Those of the neighbour's sets that are larger and can be proved here too. Returns whether there was one."""
    has_gained = False
    for block, other in _pairs(state, neighbour):
        for kind, kept in other.sets.items():
            held = block.sets.get(kind)
            if kept.whole and kept.volume > (held.volume if held else 0):
                with suppress(Rejection):
                    proved = VerifiedSet.of(block.problem, kept.load(), kept.volume, strict=bool(kept.proved))
                    has_gained |= block.offer(kind, replace(proved, volume_error=kept.volume_error)) > 0
    state.gather(with_pending=False)
    return has_gained


def _pairs(state: State, neighbour: State) -> list[tuple[BlockState, BlockState]]:
    """The blocks that have the same states."""
    if state.problem.n != neighbour.problem.n:
        return []
    return [(block, other) for block in state.blocks if (other := neighbour.block_like(block)) is not None]
