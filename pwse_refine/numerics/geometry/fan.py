"""Simplicial fans: conic partitions whose cells have n rays each and meet face to face."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array, across_rows, applied, chunks, distinct_rows, unit

_ON_PLANE = 1e-10
_KEY_RESOLUTION = 1e7
_ENTRIES_AT_ONCE = 200_000
_MOST_WALK_STEPS = 40  # after these, every cell is tried
_BEHIND = 1e-11  # of a direction's largest weight
_JITTER = 1e-6
_ROUNDING = 1e-12  # of a unit ray
FLAT_CELL = 1e-14  # a determinant of unit rays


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

    def faces(self, size: int) -> tuple[Array, Array]:
        """The distinct faces with `size` rays, and a cell that holds each."""
        slots = np.array(list(combinations(range(self.cells.shape[1]), size)))
        faces = np.sort(self.cells[:, slots], axis=2).reshape(-1, size)
        first = distinct_rows(faces)[0]
        return faces[first], first // len(slots)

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

    def sections(self, normals: Array) -> tuple[Complex, Array]:
        """The same, on all these planes at once."""
        cones = self
        parents = np.arange(len(self.cells))
        for normal in normals:
            cones, kept = cones.section(normal)
            parents = parents[kept]
        return cones, parents

    def only(self, kept: Array | slice) -> Complex:
        """Some of the cells, without the rays that they do not use."""
        used, cells = np.unique(self.cells[kept], return_inverse=True)
        return Complex(self.rays[used], cells.reshape(self.cells[kept].shape))

    def side(self, normal: Array, on_plane: float) -> Array:
        side = self.rays @ unit(normal)
        return np.where(np.abs(side) <= on_plane, 0.0, side)


@dataclass(frozen=True, eq=False)
class Fan(Complex):
    """A complex that covers the space once. In a cell, `y = w @ R` and `w = H @ y >= 0`."""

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
    def thinness(self) -> float:
        """The least distance from a ray to the opposite wall of its cell."""
        return float(1 / np.linalg.norm(self.H, axis=2).max())

    @cached_property
    def key(self) -> int:
        """A fingerprint that does not depend on the order of rays or cells."""
        rounded = np.rint(self.rays * _KEY_RESOLUTION).astype(np.int64)
        first, place = distinct_rows(rounded)
        cells = np.sort(place[self.cells], axis=1)
        content = rounded[first].tobytes() + cells[distinct_rows(cells)[0]].astype(np.int64).tobytes()
        return int.from_bytes(hashlib.blake2b(content, digest_size=8).digest(), "little") >> 1

    @cached_property
    def _middles(self) -> Array:
        return np.ascontiguousarray(unit(self.R.sum(axis=1)).T, np.float32)

    def locate(self, Y: Array) -> tuple[Array, Array]:
        """Each direction's cell, and its coordinates in that cell's rays."""
        if Y.flags.writeable:
            return self._located(Y)
        if (last := vars(self).get("_last")) is None or last[0] is not Y:  # a volume model asks again and again
            last = vars(self)["_last"] = Y, self._located(Y)
        return last[1][0], last[1][1]

    def _located(self, Y: Array) -> tuple[Array, Array]:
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


def hull_fan(points: Array) -> tuple[Fan, Array]:
    """The cones over the facets of the points' convex hull, and which points are its rays."""
    n = points.shape[1]
    rays = unit(points)
    if n == 1:
        used = np.array([points.argmin(), points.argmax()])
        return Fan(rays[used], np.array([[0], [1]])), used
    # Sliding points along their rays breaks ties and changes no ray. An even function keeps symmetry.
    jitter = np.sin(1e3 * (rays @ np.sqrt(np.arange(2, n + 2))) ** 2)
    try:
        hull = ConvexHull(points * (1 + _JITTER * jitter[:, None]))
    except QhullError:
        raise NumericalError("the rays do not span the space") from None
    if hull.equations[:, -1].max() > -_ROUNDING:
        raise NumericalError("the rays do not surround the origin")
    used, cells = np.unique(hull.simplices, return_inverse=True)
    cells = np.sort(cells.reshape(-1, n), axis=1)
    fan = Fan(rays[used], cells[distinct_rows(cells)[0]])
    if np.abs(np.linalg.det(fan.R)).min() < FLAT_CELL:
        raise NumericalError("a cell has no interior")
    return fan, used


def opposites(rays: Array) -> Array:
    """For each ray, the one that points most nearly the other way."""
    return np.asarray((rays @ rays.T).argmin(axis=1))


def mirror_rays(fan: Fan) -> Array | None:
    """For each ray its opposite, if the fan is its own mirror image."""
    mirror = opposites(fan.rays)
    if np.abs(fan.rays[mirror] + fan.rays).max() > _ROUNDING:
        return None
    both = np.sort(np.vstack([fan.cells, mirror[fan.cells]]), axis=1)
    return mirror if len(distinct_rows(both)[0]) == len(fan.cells) else None


def upper_half(vectors: Array) -> Array:
    """Picks one of each pair of opposite vectors, by a plane that no structured problem aligns with."""
    return np.asarray(vectors @ np.sqrt(np.arange(np.pi, vectors.shape[-1] + np.pi - 0.5)) > 0)
