"""What a refinement rule is, and what it may look at."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.geometry.sphere import directions
from pwse_refine.refinement import signals
from pwse_refine.refinement.edits import Edit, EditableFan
from pwse_refine.refinement.fitting import Solved
from pwse_refine.sdp.objectives import VolumeModel
from pwse_refine.sdp.setting import Setting


class Incumbent:
    """A solved set that rules start from, with the tables that they share. `pieces` is the budget."""

    def __init__(self, setting: Setting, solved: Solved, pieces: int) -> None:
        self.setting, self.solved, self.pieces = setting, solved, pieces
        self.set, self.fan, self.duals = solved.set, solved.partition, solved.duals

    @property
    def spare(self) -> int:
        """Roughly how many more rays the pieces allow."""
        return int((self.pieces / self.solved.partition.pieces - 1) * len(self.fan.rays) / (1 + self.setting.symmetric))

    @cached_property
    def volume_model(self) -> VolumeModel:
        return self.setting.volume_model(self.set)

    @cached_property
    def boundary(self) -> tuple[Array, Array]:
        """Points of the set's boundary, and their normals."""
        rays = directions(self.fan.n, 2048, seed=3)
        rays = rays if self.setting.is_lifted else rays @ self.setting.frame.T
        gauge, normals = self.set.boundary(rays)
        return rays / gauge[:, None], normals


class SearchRule(ABC):
    """One way to change a partition. A rule must draw all its chance from `rng`, so that runs repeat."""

    cost = 1.0  # of a try, in solves of the program
    promise = 1.0  # the gain for its cost that is expected before any try, relative to other rules
    ascends = False  # whether all rays then turn uphill before the partition is judged

    name: str

    @abstractmethod
    def propose(self, parent: Incumbent, rng: np.random.Generator) -> Sequence[Edit]:
        """The edits to try."""

    def start(self, parent: Incumbent, rng: np.random.Generator) -> EditableFan:
        """The partition that the edits apply to."""
        return parent.solved.partition

    def worth(self, parent: Incumbent) -> Array:
        """For each ray, how much it would be missed. The cheapest tend to go when pieces run out."""
        return signals.ray_worth(parent.setting, parent.set, parent.duals)


def drawn(weights: Array, rng: np.random.Generator, count: int = 1) -> Array:
    """Up to `count` distinct indices, by chance in proportion to their weights."""
    keys = np.log(weights.clip(1e-300)) + rng.gumbel(size=len(weights))
    return np.argsort(-keys, kind="stable")[: min(count, np.count_nonzero(weights > 0))]


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


_recent: dict[tuple[int, int, float], Incumbent] = {}


def incumbent(setting: Setting, solved: Solved, pieces: int) -> Incumbent:
    """A parent serves many jobs, so a worker keeps the tables of the last few."""
    key = (id(setting), hash(solved.partition.rays.tobytes() + solved.C.tobytes()), solved.score)
    found = _recent.pop(key, None)
    _recent[key] = found if found is not None and found.pieces == pieces else Incumbent(setting, solved, pieces)
    if len(_recent) > 8:
        del _recent[next(iter(_recent))]
    return _recent[key]
