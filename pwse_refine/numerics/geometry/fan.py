"""Simplicial fans: conic partitions whose cells have n rays each and meet face to face."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from pwse_refine.check.proofs.piecewise.cones import Complex, SimplicialFan
from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array, distinct_rows, unit

_KEY_RESOLUTION = 1e7
_JITTER = 1e-6
_ROUNDING = 1e-12  # of a unit ray
FLAT_CELL = 1e-14  # a determinant of unit rays


@dataclass(frozen=True, eq=False)
class Fan(SimplicialFan):
    """It covers the space once."""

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

    def locate(self, Y: Array) -> tuple[Array, Array]:
        """Each direction's cell, and its coordinates in that cell's rays."""
        if Y.flags.writeable:
            return super().locate(Y)
        if (last := vars(self).get("_last")) is None or last[0] is not Y:  # a volume model asks again and again
            last = vars(self)["_last"] = Y, super().locate(Y)
        return last[1][0], last[1][1]


def faces_of(cones: Complex, size: int) -> tuple[Array, Array]:
    """The distinct faces with `size` rays, and a cell that holds each."""
    slots = np.array(list(combinations(range(cones.cells.shape[1]), size)))
    faces = np.sort(cones.cells[:, slots], axis=2).reshape(-1, size)
    first = distinct_rows(faces)[0]
    return faces[first], first // len(slots)


def sections(cones: Complex, normals: Array) -> tuple[Complex, Array]:
    """The complex on all these planes at once, and the old cell that holds each of its cells."""
    parents = np.arange(len(cones.cells))
    for normal in normals:
        cones, kept = cones.section(normal)
        parents = parents[kept]
    return cones, parents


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
