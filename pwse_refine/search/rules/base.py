"""What a refinement rule is, and what it may look at."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.geometry.sphere import directions
from pwse_refine.sdp.objectives import VolumeModel
from pwse_refine.search import signals
from pwse_refine.search.candidate import Edit, Partition
from pwse_refine.search.fitting import Solved
from pwse_refine.search.setting import Setting


class Parent:
    """A solved set on a simplicial fan, in the search's own coordinates, where the set is roughly round."""

    def __init__(self, setting: Setting, solved: Solved) -> None:
        self._setting, self._plant, self._solved = setting, setting.plant, solved
        self._set, self._fan, self._duals = solved.set, solved.partition.fan, solved.duals
        self._pieces = solved.partition.pieces  # the budget

    @property
    def rays(self) -> Array:
        """Unit rows."""
        return self._fan.rays.copy()

    @property
    def cells(self) -> Array:
        """For each cone, the indices of its rays."""
        return self._fan.cells.copy()

    @property
    def binding(self) -> tuple[Array, Array, Array]:
        """The directions y where invariance binds, their images `A'y`, and their duals."""
        Y, A = self._duals.directions, self._plant.model.A[self._duals.modes]
        return Y.copy(), np.einsum("si,sij->sj", Y, A), self._duals.weights.copy()

    def support(self, Y: Array) -> Array:
        """The set's support function, for directions in rows."""
        return self._set.support(Y)

    @property
    def _spare(self) -> int:
        """Roughly how many more rays the pieces allow."""
        return int(
            (self._pieces / self._solved.partition.pieces - 1) * len(self._fan.rays) / (1 + self._plant.symmetric)
        )

    @cached_property
    def _volume_model(self) -> VolumeModel:
        return VolumeModel.around(self._set, self._setting.frame)

    @cached_property
    def _boundary(self) -> tuple[Array, Array]:
        """Points of the set's boundary, and their normals."""
        rays = directions(self._fan.n, 2048, seed=3)
        rays = rays if self._plant.is_lifted else rays @ self._setting.frame.T
        gauge, normals = self._set.boundary(rays)
        return rays / gauge[:, None], normals


class Rule(ABC):
    """One way to change a partition. A rule must draw all its chance from `rng`, so that runs repeat."""

    _cost = 1.0  # of a try, in solves of the program
    _ascends = False  # whether all rays then turn uphill before the partition is judged

    @property
    def name(self) -> str:
        return type(self).__name__

    @abstractmethod
    def propose(self, parent: Parent, rng: np.random.Generator) -> Sequence[Edit]:
        """The edits to try. The search mirrors them for a symmetric problem, and frees pieces for them if it must."""

    def _start(self, parent: Parent, rng: np.random.Generator) -> Partition:
        """The partition that the edits apply to."""
        return parent._solved.partition

    def _worth(self, parent: Parent) -> Array:
        """For each ray, how much it would be missed. The cheapest tend to go when pieces run out."""
        return signals.ray_worth(parent._plant, parent._set, parent._duals)


def drawn(weights: Array, rng: np.random.Generator, count: int = 1) -> Array:
    """Up to `count` distinct indices, by chance in proportion to their weights."""
    keys = np.log(weights.clip(1e-300)) + rng.gumbel(size=len(weights))
    return np.argsort(-keys, kind="stable")[: min(count, np.count_nonzero(weights > 0))]


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


_views: dict[tuple[int, int, float], Parent] = {}


def parent_view(setting: Setting, solved: Solved, pieces: int | None = None) -> Parent:
    """A parent serves many jobs, so a worker keeps the tables of the last few."""
    key = (id(setting), solved.partition.key, solved.score)
    view = _views.pop(key, None) or Parent(setting, solved)
    _views[key], view._pieces = view, pieces or view._pieces
    if len(_views) > 6:
        del _views[next(iter(_views))]
    return view
