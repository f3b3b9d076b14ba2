"""Simplicial cones that meet face to face, and the ways to divide them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from ...arithmetic import Array, across_rows, applied, chunks, distinct_rows, unit

_ON_PLANE = 1e-10
_ENTRIES_AT_ONCE = 200_000
_MOST_WALK_STEPS = 40  # after these, every cell is tried
_BEHIND = 1e-11  # of a direction's largest weight


@dataclass(frozen=True, eq=False)
class Complex:
    """Simplicial cones of one dimension that meet face to face. `cells` indexes the unit `rays`."""

    rays: Array
    cells: Array

    @property
    def n(self) -> int:
        return int(self.rays.shape[1])

    @cached_property
    def R(self) -> Array:
        """Each cell's rays, as rows."""
        return np.asarray(self.rays[self.cells])

    def split(self, normal: Array, on_plane: float = _ON_PLANE) -> tuple[Complex, Array]:
        """A refinement in which no cell crosses the plane, and the old cell that holds each new one.

        Crossing edges are divided in one global order, so that neighbours still meet face to face.
        """
        side = self.side(normal, on_plane)
        count = len(self.rays)
        cells = self.cells
        parents = np.arange(len(self.cells))
        up, down = np.broadcast_arrays(cells[:, :, None], cells[:, None, :])
        edges = np.unique((up * count + down)[(side[up] > 0) & (side[down] < 0)])
        a, b = np.divmod(edges, count)
        rays = np.vstack([self.rays, unit(side[a, None] * self.rays[b] - side[b, None] * self.rays[a])])
        side = np.r_[side, np.zeros(len(edges))]
        while True:
            above = np.where(side[cells] > 0, cells, count)
            below = np.where(side[cells] < 0, cells, count)
            top = above.min(axis=1)
            bottom = below.min(axis=1)
            cut = np.flatnonzero((top < count) & (bottom < count))
            if not len(cut):
                return Complex(rays, cells), parents
            middle = count + np.searchsorted(edges, top[cut] * count + bottom[cut])
            cells = np.vstack([cells, cells[cut]])
            parents = np.r_[parents, parents[cut]]
            cells[cut, above[cut].argmin(axis=1)] = middle
            cells[len(cells) - len(cut) + np.arange(len(cut)), below[cut].argmin(axis=1)] = middle

    def section(self, normal: Array, on_plane: float = _ON_PLANE) -> tuple[Complex, Array]:
        """The complex on the plane, and the old cell that holds each of its cells. The cells must fill a subspace."""
        divided, parents = self.split(normal, on_plane)
        side = divided.side(normal, on_plane)[divided.cells]
        is_adjacent = (side >= 0).all(axis=1) & ((side > 0).sum(axis=1) == 1)
        cells = divided.cells[is_adjacent][side[is_adjacent] == 0].reshape(is_adjacent.sum(), side.shape[1] - 1)
        return Complex(divided.rays, cells).only(slice(None)), parents[is_adjacent]

    def only(self, kept: Array | slice) -> Complex:
        """Some of the cells, without the rays that they do not use."""
        used, cells = np.unique(self.cells[kept], return_inverse=True)
        return Complex(self.rays[used], cells.reshape(self.cells[kept].shape))

    def side(self, normal: Array, on_plane: float) -> Array:
        side = self.rays @ unit(normal)
        return np.where(np.abs(side) <= on_plane, 0.0, side)


@dataclass(frozen=True, eq=False)
class SimplicialFan(Complex):
    """A complex that should cover the space once. In a cell, `y = w @ R` and `w = H @ y >= 0`."""

    @cached_property
    def H(self) -> Array:
        return np.asarray(np.linalg.inv(self.R).transpose(0, 2, 1))

    @cached_property
    def across(self) -> Array:
        """For the wall opposite each ray of each cell: `n * cell + slot` on its other side, or -1 if not just one."""
        n = self.n
        others = np.array([np.delete(np.arange(n), slot) for slot in range(n)])
        wall = distinct_rows(np.sort(self.cells[:, others], axis=2).reshape(self.cells.size, n - 1))[1]
        partner = np.bincount(wall, np.arange(len(wall))).astype(np.intp)[wall] - np.arange(len(wall))
        return np.where(np.bincount(wall)[wall] == 2, partner, -1).reshape(-1, n)

    @cached_property
    def walls(self) -> tuple[Array, Array, Array, Array]:
        """Each wall once: the near cell, the slot of its ray off the wall, and the same for the far cell."""
        near = np.flatnonzero(self.across.ravel() > np.arange(self.cells.size))
        return (*np.divmod(near, self.n), *np.divmod(self.across.ravel()[near], self.n))

    @cached_property
    def _middles(self) -> Array:
        return np.ascontiguousarray(unit(self.R.sum(axis=1)).T, np.float32)

    def locate(self, Y: Array) -> tuple[Array, Array]:
        """Each direction's cell, and its coordinates in that cell's rays. No proof takes them on trust."""
        rough = (Y / np.abs(Y).max(axis=1, keepdims=True, initial=1e-300)).astype(np.float32)
        parts = chunks(len(Y), len(self.cells), _ENTRIES_AT_ONCE)
        cell = np.concatenate([(rough[part] @ self._middles).argmax(axis=1) for part in parts])
        w = np.empty(Y.shape)
        lost = np.arange(len(Y))
        for _ in range(_MOST_WALK_STEPS):  # walk through the wall that the direction is furthest behind
            w[lost] = weights = applied(self.H[cell[lost]], Y[lost])
            behind = across_rows(np.minimum, weights) < -_BEHIND * across_rows(np.maximum, np.abs(weights))
            if not len(lost := lost[behind]):
                return cell, w
            cell[lost] = self.across[cell[lost], weights[behind].argmin(axis=1)] // self.n
        for part in chunks(len(lost), self.cells.size):
            cell[lost[part]] = (self.H @ Y[lost[part]].T).min(axis=1).argmax(axis=0)
        return cell, applied(self.H[cell], Y)


def may_meet(side: Array, floor: float) -> Array:
    """The simplices that may meet their cell. `side` has, for each, the value of every wall at every corner.

    One is left out if a wall, or a convex blend of two, is below `floor` at all its corners. Single walls alone leave
    twenty times too many in four dimensions. The blend is only a guess until it is checked.
    """
    side = np.ascontiguousarray(side.transpose(1, 2, 0)) - floor
    left = np.flatnonzero(~(side.max(axis=1) < 0).any(axis=0))
    for first, second in combinations(side, 2):
        a = first.take(left, axis=1)
        b = second.take(left, axis=1)
        crossing = a / np.where(a == b, 1, a - b)
        share = (np.where(a >= 0, crossing, 0).max(axis=0) + np.where(b >= 0, crossing, 1).min(axis=0)).clip(0, 2) / 2
        left = left[~((1 - share) * a + share * b < 0).all(axis=0)]
    return left


def halved(corners: Array, side: Array) -> Array:
    """Divide each simplex where `side`, linear and of both signs at its corners, is zero on one edge.

    All first halves come first, then all second halves.
    """
    rows = np.arange(len(side))
    top = side.argmax(axis=1)
    bottom = side.argmin(axis=1)
    share = (side[rows, top] / (side[rows, top] - side[rows, bottom]))[:, None]
    halves = np.stack([corners, corners])
    halves[0, rows, bottom] = halves[1, rows, top] = (1 - share) * corners[rows, top] + share * corners[rows, bottom]
    return halves.reshape(-1, *corners.shape[1:])
