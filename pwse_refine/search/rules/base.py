"""What a refinement rule is, and what it may look at."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from pwse_refine.arrays import Array, unit
from pwse_refine.geometry.sphere import directions
from pwse_refine.sdp.duals import Duals
from pwse_refine.sdp.objectives import VolumeModel
from pwse_refine.search.fitting import Solved
from pwse_refine.search.setting import Setting


class Parent:
    """A solved set. Its partition is the fan over the convex hull of `points`.

    Everything is in the search's own coordinates, where the set is roughly round. For a symmetric
    problem `points` holds one of each mirror pair, and the search adds the other.
    """

    def __init__(self, setting: Setting, solved: Solved, pieces: int) -> None:
        self.points: Array = solved.partition.points.copy()
        self.points.flags.writeable = False
        self._setting, self._solved, self._set = setting, solved, solved.set
        self._duals: Duals = solved.duals
        self._pieces = pieces

    def support(self, Y: Array) -> Array:
        """The set's support function, for directions in rows."""
        return self._set.support(Y)

    @property
    def binding(self) -> tuple[Array, Array, Array]:
        """The directions y where invariance binds, their images `A'y`, and their duals."""
        Y, A = self._duals.directions, self._setting.plant.model.A[self._duals.modes]
        return Y, np.einsum("si,sij->sj", Y, A), self._duals.weights

    def on_hull(self, Y: Array) -> Array:
        """Directions scaled onto the hull. A point a little further out becomes a new ray."""
        return self._solved.partition.on_hull(Y)

    @property
    def _spare(self) -> int:
        """Roughly how many more points the pieces allow."""
        return int((self._pieces / self._solved.partition.pieces - 1) * len(self.points))

    @cached_property
    def _volume_model(self) -> VolumeModel:
        return VolumeModel.around(self._set, self._setting.frame)

    @cached_property
    def _boundary(self) -> tuple[Array, Array]:
        """Points of the set's boundary, and their normals."""
        rays = directions(self._set.fan.n, 2048, seed=3)
        rays = rays if self._setting.plant.is_lifted else rays @ self._setting.frame.T
        gauge, normals = self._set.boundary(rays)
        return rays / gauge[:, None], normals

    def _folded(self, by_ray: Array, sign: int = 1) -> Array:
        """Values for each ray of the fan, summed over mirror pairs."""
        count = len(self.points)
        return by_ray if len(by_ray) == count else by_ray[:count] + sign * by_ray[count:]

    def _distance(self, Y: Array) -> Array:
        """From each direction to the nearest ray."""
        return np.asarray(np.sqrt((2 - 2 * (unit(Y) @ self._set.fan.rays.T).max(axis=1)).clip(0)))

    def _slid(self, turns: Array) -> Array:
        return self._solved.partition.turned(turns)


class Rule(ABC):
    """One way to change a partition. A rule must draw all its chance from `rng`, so that runs repeat."""

    _cost = 1.0  # of a try, in solves of the program
    _ascends = False  # whether all rays then turn uphill before the partition is solved

    @property
    def name(self) -> str:
        return type(self).__name__

    @abstractmethod
    def propose(self, parent: Parent, rng: np.random.Generator) -> Array | None:
        """The points of the next partition, or None if the rule has nothing to offer."""

    def worth(self, parent: Parent) -> Array:
        """For each point, how much it would be missed. The cheapest tend to go when pieces run out."""
        return parent._folded(parent._duals.ray_loads)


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
    if key not in _views:
        if len(_views) >= 6:
            del _views[next(iter(_views))]
        _views[key] = Parent(setting, solved, solved.partition.pieces)
    _views[key]._pieces = pieces or _views[key]._pieces
    return _views[key]
