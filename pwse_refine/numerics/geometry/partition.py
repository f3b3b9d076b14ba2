"""Conic partitions of general polyhedral cones."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from pwse_refine.numerics.arrays import Array, distinct_rows, unit
from pwse_refine.numerics.geometry.cones import Cone
from pwse_refine.numerics.geometry.fan import Fan
from pwse_refine.numerics.geometry.polytopes import vertices
from pwse_refine.numerics.geometry.triangulation import PartitionError, triangulate


@dataclass(frozen=True, eq=False)
class Wall:
    """Cones i and j are neighbours. `normal` is the paper's `n_ij`: it points into cone i."""

    i: int
    j: int
    normal: Array
    rays: Array  # they span the wall; a line appears as two opposite rays


class ConicPartition:
    """Polyhedral cones that cover the space, and overlap only on their walls.

    Args:
        cones: Each is a `Cone`, or its matrix H.

    Examples:
        >>> len(paper.ConicPartition.orthants(3).cones)
        8
    """

    def __init__(self, cones: Iterable[Cone | ArrayLike]) -> None:
        self.cones = tuple(c if isinstance(c, Cone) else Cone(np.atleast_2d(np.array(c, float))) for c in cones)
        if len({cone.n for cone in self.cones}) != 1:
            raise PartitionError("a partition needs at least one cone, and all of one dimension")
        self.n = self.cones[0].n

    def __len__(self) -> int:
        return len(self.cones)

    @staticmethod
    def whole_space(n: int) -> ConicPartition:
        return ConicPartition([np.zeros((0, n))])

    @staticmethod
    def orthants(n: int) -> ConicPartition:
        return ConicPartition(np.diag(signs) for signs in product((1.0, -1.0), repeat=n))

    @staticmethod
    def over_facets(points: ArrayLike) -> ConicPartition:
        """The cones over the facets of the points' convex hull, which must hold the origin strictly."""
        points = np.array(points, float)
        return ConicPartition(Cone.spanned_by(points[points @ facet > 1 - 1e-9]) for facet in vertices(points))

    def validate(self) -> None:
        """Raise an `InputError` that says which cones overlap, or which direction is uncovered."""
        _ = self.triangulation

    @cached_property
    def triangulation(self) -> tuple[Fan, Array]:
        """A simplicial fan that refines the partition, and the cone that holds each of its cells."""
        return triangulate(self.cones)

    @cached_property
    def walls(self) -> tuple[Wall, ...]:
        """One for each pair of neighbours, with `i < j`."""
        fan, parents = self.triangulation
        cell, slot = np.nonzero(parents[:, None] < parents[fan.across // self.n])
        pairs = np.c_[parents[cell], parents[fan.across[cell, slot] // self.n]]
        first, group = distinct_rows(pairs)
        on_wall = np.where(np.arange(self.n) == slot[:, None], -1, fan.cells[cell])
        return tuple(
            Wall(
                int(pairs[k, 0]),
                int(pairs[k, 1]),
                unit(fan.H[cell[k], slot[k]]),
                fan.rays[np.setdiff1d(on_wall[group == g], -1)],
            )
            for g, k in enumerate(first)
        )

    def neighbours(self, i: int) -> list[int]:
        return sorted(wall.i + wall.j - i for wall in self.walls if i in (wall.i, wall.j))

    def locate(self, Y: Array) -> Array:
        """A cone that holds each direction."""
        if len(self) == 1 and not len(self.cones[0].normals):
            return np.zeros(len(Y), int)
        fan, parents = self.triangulation
        return np.asarray(parents[fan.locate(Y)[0]])

    def preimage(self, M: Array) -> ConicPartition:
        """The cones `{y : My in P_i}`, for an invertible M."""
        return ConicPartition(Cone(cone.H @ M) for cone in self.cones)

    def times_orthants(self, m: int) -> ConicPartition:
        """Each cone times each orthant of m more coordinates."""
        orthants = ConicPartition.orthants(m).cones
        return ConicPartition(block_diag(cone.H, orthant.H) for cone in self.cones for orthant in orthants)
