"""From a rule's edits, or those of earlier winners, to a new partition that fits."""

from __future__ import annotations

from collections.abc import Container

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.refinement.edits import Edit, EditableFan
from pwse_refine.refinement.rules.base import Incumbent, SearchRule, drawn
from pwse_refine.refinement.rules.moves import dispensability

Move = tuple[Edit, ...]


def drafted(
    parent: Incumbent, rule: SearchRule, given: Move, tried: Container[int], rng: np.random.Generator
) -> tuple[EditableFan, Move] | None:
    """If a move is `given`, it stands in for the rule's proposal. A rule that ascends may leave the fan as it is."""
    own = parent.solved.partition
    for _ in range(4 if given or rule.cost > 1 else 8):
        move = given or _proposed(parent, rule, rng)
        start = own if given else rule.start(parent, rng)
        partition = _trimmed(parent, rule, start.edited(move, parent.fan_problem), rng)
        if partition is None:
            continue
        is_new = partition.key != own.key
        if (is_new or not move) if rule.ascends else (is_new and partition.key not in tried):
            return partition, move
    return None


def _proposed(parent: Incumbent, rule: SearchRule, rng: np.random.Generator) -> Move:
    try:
        return tuple(rule.propose(parent, rng))
    except NumericalError:
        return ()


def _trimmed(
    parent: Incumbent, rule: SearchRule, partition: EditableFan, rng: np.random.Generator
) -> EditableFan | None:
    """Remove the parent's least missed rays until the partition fits."""
    if partition.fits(parent.pieces):
        return partition
    rays = parent.fan.rays
    for ray in drawn(dispensability(rule.worth(parent)), rng, len(rays)):
        if (partition.rays @ rays[ray]).max() > 1 - 1e-9:
            partition = partition.edited([Edit.remove(rays[ray])], parent.fan_problem)
        if partition.fits(parent.pieces):
            return partition
    return None
