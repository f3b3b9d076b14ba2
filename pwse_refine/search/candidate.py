"""A partition that the search may solve: the cones over the facets of a convex hull of points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.arrays import Array, unit
from pwse_refine.errors import NumericalError
from pwse_refine.geometry.fan import Fan, hull_fan
from pwse_refine.sdp.plant import Plant
from pwse_refine.sets.fan_set import coordinate_section

_THINNEST = 2e-4  # thinner cells amplify the solver's error past the verifier's tolerance


@dataclass(frozen=True, eq=False)
class Partition:
    """For a symmetric plant, `points` holds one of each mirror pair. Ray k of the fan is that of point k."""

    points: Array
    rays: Array
    cells: Array
    pieces: int  # of the exported set
    key: int

    @staticmethod
    def over(points: Array, plant: Plant) -> tuple[Partition, Array]:
        """The partition, and which of the points are vertices of the hull. Raises `NumericalError` if it is unusable."""
        count = len(points)
        fan, used = hull_fan(np.vstack([points, -points]) if plant.symmetric else points)
        own = used[used < count]
        if plant.symmetric and plant.model.n > 1 and not np.array_equal(own + count, used[used >= count]):
            raise NumericalError("rounding broke the fan's symmetry")
        if plant.model.n == 1 and plant.symmetric:
            own, fan = own[:1], Fan(unit(np.vstack([points[own[:1]], -points[own[:1]]])), fan.cells)
        if fan.thinness < _THINNEST or (fan.across < 0).any():
            raise NumericalError("a cell is too thin")
        pieces = len(np.unique(coordinate_section(fan, plant.states)[1]))
        return Partition(points[own], fan.rays, fan.cells, pieces, fan.key), own

    @property
    def fan(self) -> Fan:
        return Fan(self.rays, self.cells)

    @property
    def all_points(self) -> Array:
        """One for each ray of the fan."""
        return self.points if len(self.points) == len(self.rays) else np.vstack([self.points, -self.points])


@dataclass(frozen=True, eq=False)
class Move:
    """The points that a candidate took from its parent, and those it added."""

    removed: Array
    added: Array

    @staticmethod
    def between(before: Array, after: Array) -> Move:
        same = _matches(before, after)
        return Move(before[~same.any(axis=1)], after[~same.any(axis=0)])

    def applied_to(self, points: Array) -> Array | None:
        """The same edit of other points, unless another edit has touched what it removes or adds."""
        same = _matches(points, self.removed)
        rest = points[~same.any(axis=1)]
        crowded = (np.abs(unit(rest) @ unit(self.added).T) > 1 - 1e-12).any() and not len(self.removed)
        if not same.any(axis=0).all() or crowded:
            return None
        return np.vstack([rest, self.added])


def _matches(left: Array, right: Array) -> Array:
    return np.asarray((left[:, None] == right[None]).all(axis=2))
