"""From a rule's edits to a new partition that fits."""

from __future__ import annotations

from collections.abc import Container

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.methods.piecewise.refinement.edits import Edit, EditableFan
from pwse_refine.methods.piecewise.refinement.rules.base import Incumbent, SearchRule, drawn
from pwse_refine.methods.piecewise.refinement.rules.moves import dispensability


def drafted(parent: Incumbent, rule: SearchRule, tried: Container[int], rng: np.random.Generator) -> EditableFan | None:
    """None if the rule finds no new one. A rule that only ascends leaves the fan as it is."""
    tuning = parent.fan_problem.tuning.rules
    for _ in range(tuning.costly_drafts if rule.cost > 1 else tuning.drafts):
        edits = _proposed(parent, rule, rng)
        partition = _trimmed(parent, rule, rule.start(parent, rng).edited(edits, parent.fan_problem), rng)
        if partition is None:
            continue
        is_new = partition.key != parent.solved.partition.key
        if rule.ascends and (is_new or not edits):
            return partition
        if is_new and partition.key not in tried:
            return partition
    return None


def _proposed(parent: Incumbent, rule: SearchRule, rng: np.random.Generator) -> tuple[Edit, ...]:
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
