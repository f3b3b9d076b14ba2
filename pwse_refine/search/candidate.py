"""A partition that the search may solve: the cones over the facets of a convex hull of points."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from pwse_refine.arrays import Array, applied, dots, unit
from pwse_refine.errors import NumericalError
from pwse_refine.geometry import polytopes
from pwse_refine.geometry.fan import Fan, hull_fan
from pwse_refine.geometry.lp import LinearProgram
from pwse_refine.sdp.plant import Plant
from pwse_refine.sets.fan_set import coordinate_section

_LIFTED_CELLS = 4  # for each piece of the projection, at most
_THINNEST = 2e-4  # thinner cells amplify the solver's error past the verifier's tolerance


@dataclass(frozen=True, eq=False)
class Partition:
    """For a symmetric plant, `points` holds one of each mirror pair. Ray k of the fan is that of point k."""

    points: Array
    rays: Array
    cells: Array
    pieces: int  # of the exported set
    key: int

    def __reduce__(self) -> tuple[Any, ...]:
        """Travel without the cached tables."""
        return Partition, tuple(getattr(self, field.name) for field in fields(self))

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

    @cached_property
    def fan(self) -> Fan:
        return Fan(self.rays, self.cells)

    @property
    def all_points(self) -> Array:
        """One for each ray of the fan."""
        return self.points if len(self.points) == len(self.rays) else np.vstack([self.points, -self.points])

    @cached_property
    def corners(self) -> Array:
        """The vertices of the polytope whose facets are the points."""
        return applied(self.fan.H.transpose(0, 2, 1), 1 / np.linalg.norm(self.all_points, axis=1)[self.cells])

    def fits(self, pieces: int) -> bool:
        return self.pieces <= pieces and len(self.cells) <= _LIFTED_CELLS * pieces

    def on_hull(self, Y: Array) -> Array:
        return np.asarray(Y / polytopes.gauge(self.corners, Y)[:, None])

    def nearest(self, Y: Array) -> tuple[Array, Array]:
        """For each direction, the point with the nearest ray, and -1 if that is its mirror image's or else 1."""
        ray = (Y @ self.rays.T).argmax(axis=1)
        return ray % len(self.points), np.where(ray < len(self.points), 1, -1)

    def turned(self, turns: Array) -> Array:
        """The points with their rays turned by these small vectors, each staying level with the hull."""
        normals = np.zeros(self.rays.shape)
        np.add.at(normals, self.cells, self.corners[:, None])
        normals, rays = normals[: len(self.points)], unit(self.points) + turns
        heights = dots(normals, self.points) / dots(normals, rays).clip(1e-9)
        return self._refolded(np.where(turns.any(axis=1, keepdims=True), rays * heights[:, None], self.points))

    def _refolded(self, points: Array) -> Array:
        """Turned points, moved along their rays as little as it takes for their hull to keep these cells.

        Otherwise every turn would flip the nearly flat walls at random. A cell that turned inside out is let go.
        """
        count, old = len(points), self.fan
        new = Fan(unit(points if count == len(self.rays) else np.vstack([points, -points])), self.cells)
        upright = np.linalg.det(new.R) / np.linalg.det(old.R) > 0.05
        walls = upright[old.walls[0]] & upright[old.walls[2]]
        heights, rows = 1 / np.linalg.norm(points, axis=1), folds(new, count)[walls]
        wanted = np.minimum((folds(old, count) @ (1 / np.linalg.norm(self.points, axis=1)))[walls], 1e-3) / 2 + 1e-5
        short = wanted - rows @ heights
        if not (short > 0).any():
            return points
        rows, short = rows[short > -0.2], short[short > -0.2]
        # The variables are the sizes of the changes, the changes, and a shortfall that is paid for dearly.
        eye, ones = np.eye(count), np.ones((len(rows), 1))
        program = LinearProgram(
            np.block([[0 * rows, -rows, -ones], [-eye, eye, 0 * eye[:, :1]], [-eye, -eye, 0 * eye[:, :1]]]),
            np.r_[-short, np.zeros(2 * count)],
        )
        program.bound_variables(np.r_[np.zeros(count), -heights / 2, 0], np.r_[heights, heights, np.inf])
        program.maximum(-np.r_[np.ones(count), np.zeros(count), 1e3])
        change = program.point[count:-1]
        return np.where(np.abs(change[:, None]) > 1e-12, points * (heights / (heights + change))[:, None], points)


def folds(fan: Fan, count: int) -> Array:
    """For each wall, weights on the points' inverse lengths whose sum is positive where the hull is convex."""
    near, _, far, far_slot = fan.walls
    rows, wall = np.zeros((len(near), count)), np.arange(len(near))
    np.add.at(rows, (wall[:, None], fan.cells[near] % count), -applied(fan.H[near], fan.R[far, far_slot]))
    rows[wall, fan.cells[far, far_slot] % count] += 1
    return np.asarray(rows / np.abs(rows).max(axis=1, keepdims=True).clip(1e-12))
