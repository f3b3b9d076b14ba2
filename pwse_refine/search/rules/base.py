"""What a refinement rule is, and what it may look at."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from pwse_refine.arrays import Array, unit
from pwse_refine.geometry import polytopes
from pwse_refine.geometry.sphere import directions
from pwse_refine.sdp.duals import Duals
from pwse_refine.sdp.objectives import VolumeModel
from pwse_refine.search.fitting import Solved
from pwse_refine.search.seeds import corners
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
        return np.asarray(Y / polytopes.gauge(self._corners, Y)[:, None])

    @property
    def _spare(self) -> int:
        """Roughly how many more points the pieces allow."""
        return int((self._pieces / self._solved.partition.pieces - 1) * len(self.points))

    @cached_property
    def _corners(self) -> Array:
        return corners(self._solved.partition)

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

    def _nearest(self, y: Array) -> tuple[int, Array]:
        """The point whose ray is nearest to y, and y or its mirror image, whichever is on that side."""
        ray, count = int((self._set.fan.rays @ y).argmax()), len(self.points)
        return ray % count, y if ray < count else -y

    def _distance(self, Y: Array) -> Array:
        """From each direction to the nearest ray."""
        return np.asarray(np.sqrt((2 - 2 * (unit(Y) @ self._set.fan.rays.T).max(axis=1)).clip(0)))

    def _slid(self, turns: Array) -> Array:
        """The points with their rays turned by these small vectors, each staying level with the hull."""
        normals = np.zeros(self._set.fan.rays.shape)
        np.add.at(normals, self._set.fan.cells, self._corners[:, None])
        normals, rays = normals[: len(self.points)], unit(self.points) + turns
        heights = (normals * self.points).sum(axis=1) / (normals * rays).sum(axis=1).clip(1e-9)
        return np.where(turns.any(axis=1, keepdims=True), rays * heights[:, None], self.points)


class Rule(ABC):
    """One way to change a partition. A rule must draw all its chance from `rng`, so that runs repeat."""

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
