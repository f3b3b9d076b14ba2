"""From a rule's edits, or those of earlier winners, to a partition that fits. This runs on the workers."""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np

from pwse_refine.deadline import OutOfTime
from pwse_refine.errors import InputError, NumericalError
from pwse_refine.search.ascending import ascended
from pwse_refine.search.candidate import Edit, Partition
from pwse_refine.search.fitting import Solved
from pwse_refine.search.rules.base import Parent, Rule, drawn, parent_view
from pwse_refine.search.rules.moves import dispensability
from pwse_refine.search.setting import Setting

Move = tuple[Edit, ...]


@dataclass(frozen=True, eq=False)
class Drafted:
    partitions: list[tuple[Partition, Move]]  # a second one is a spare, in case the first is not new
    seconds: float
    promise: float  # the score that an ascent expects, or zero


@dataclass(frozen=True, eq=False)
class Draft:
    """If `move` is given it stands in for the rule's proposal."""

    parent: Solved
    rule: Rule
    pieces: int
    seed: tuple[int, ...]
    move: Move = ()

    def __call__(self, setting: Setting) -> Drafted:
        began, rng = time.perf_counter(), np.random.default_rng(self.seed)
        parent = parent_view(setting, self.parent, self.pieces)
        ascends = self.rule._ascends
        wanted = 1 if self.move or self.rule._cost > 1 else 2
        found: list[tuple[Partition, Move]] = []
        promise = 0.0
        for _ in range(4 * wanted):
            move = self.move or self._proposed(parent, rng)
            start = self.parent.partition if self.move else self.rule._start(parent, rng)
            partition = self._trimmed(parent, start.edited(move, setting.plant), rng)
            if partition is None or (move and partition.key == self.parent.partition.key):
                continue
            partition, promise = ascended(parent, partition, rng) if ascends else (partition, 0.0)
            found += [(partition, move)] * (partition.key != self.parent.partition.key)
            if len(found) == wanted or ascends:
                break
        return Drafted(found, time.perf_counter() - began, promise)

    def _proposed(self, parent: Parent, rng: np.random.Generator) -> Move:
        try:
            move = tuple(self.rule.propose(parent, rng))
        except NumericalError:
            return ()
        except Exception as error:
            if isinstance(error, OutOfTime) or type(self.rule).__module__.startswith("pwse_refine."):
                raise
            raise InputError(f"rules: {self.rule.name} raised {error!r}") from error
        if not all(isinstance(edit, Edit) and len(edit._at) == parent._fan.n for edit in move):
            raise InputError(f"rules: {self.rule.name} must propose a list of Edits, with directions like parent.rays")
        return move

    def _trimmed(self, parent: Parent, partition: Partition, rng: np.random.Generator) -> Partition | None:
        """Remove the parent's least missed rays until the partition fits."""
        rays = parent._fan.rays
        for ray in (
            () if partition.fits(self.pieces) else drawn(dispensability(self.rule._worth(parent)), rng, len(rays))
        ):
            if (partition.rays @ rays[ray]).max() > 1 - 1e-9:
                partition = partition.edited([Edit.remove(rays[ray])], parent._plant)
            if partition.fits(self.pieces):
                break
        return partition if partition.fits(self.pieces) else None
