"""From a rule's edits, or those of earlier winners, to a partition that fits. This runs on the workers."""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.refinement.ascending import ascended
from pwse_refine.refinement.edits import Edit, EditableFan
from pwse_refine.refinement.fitting import Solved
from pwse_refine.refinement.rules.base import Incumbent, SearchRule, drawn, incumbent
from pwse_refine.refinement.rules.moves import dispensability
from pwse_refine.sdp.setting import Setting

Move = tuple[Edit, ...]


@dataclass(frozen=True, eq=False)
class Drafted:
    partitions: list[tuple[EditableFan, Move]]  # a second one is a spare, in case the first is not new
    seconds: float
    expected_score: float  # the score that an ascent expects, or zero


@dataclass(frozen=True, eq=False)
class Draft:
    """If `move` is given it stands in for the rule's proposal."""

    parent: Solved
    rule: SearchRule
    pieces: int
    seed: tuple[int, ...]
    move: Move = ()

    def __call__(self, setting: Setting) -> Drafted:
        began, rng = time.perf_counter(), np.random.default_rng(self.seed)
        parent = incumbent(setting, self.parent, self.pieces)
        ascends = self.rule.ascends
        wanted = 1 if self.move or self.rule.cost > 1 else 2
        found: list[tuple[EditableFan, Move]] = []
        expected_score = 0.0
        for _ in range(4 * wanted):
            move = self.move or self._proposed(parent, rng)
            start = self.parent.partition if self.move else self.rule.start(parent, rng)
            partition = self._trimmed(parent, start.edited(move, setting), rng)
            if partition is None or (move and partition.key == self.parent.partition.key):
                continue
            partition, expected_score = ascended(parent, partition, rng) if ascends else (partition, 0.0)
            found += [(partition, move)] * (partition.key != self.parent.partition.key)
            if len(found) == wanted or ascends:
                break
        return Drafted(found, time.perf_counter() - began, expected_score)

    def _proposed(self, parent: Incumbent, rng: np.random.Generator) -> Move:
        try:
            return tuple(self.rule.propose(parent, rng))
        except NumericalError:
            return ()

    def _trimmed(self, parent: Incumbent, partition: EditableFan, rng: np.random.Generator) -> EditableFan | None:
        """Remove the parent's least missed rays until the partition fits."""
        rays = parent.fan.rays
        for ray in (
            () if partition.fits(self.pieces) else drawn(dispensability(self.rule.worth(parent)), rng, len(rays))
        ):
            if (partition.rays @ rays[ray]).max() > 1 - 1e-9:
                partition = partition.edited([Edit.remove(rays[ray])], parent.setting)
            if partition.fits(self.pieces):
                break
        return partition if partition.fits(self.pieces) else None
