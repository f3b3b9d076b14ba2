"""Local changes to a simplicial fan. Each is a patch, or None where it cannot be made; disjoint ones go in together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pwse_refine.numerics.arrays import Array, distinct_rows, dots, unit
from pwse_refine.numerics.geometry.fan import FLAT_CELL, Fan, opposites

_NEAR_WALL = 0.12  # of a direction's largest weight
_LEAST_HEIGHT = 0.05  # of a cell after a removal, as a share of its old one
_ROUNDING = 1e-9  # of a dependence's largest coefficient


@dataclass(frozen=True, eq=False)
class Patch:
    """Cells that go, and those that fill the same region. Among these, the index past the last ray is the new `ray`."""

    gone: Array
    added: Array
    ray: Array | None = None

    @property
    def growth(self) -> int:
        return len(self.added) - len(self.gone)

    def thinness(self, fan: Fan) -> float:
        """Of the added cells."""
        R = (fan.rays if self.ray is None else np.vstack([fan.rays, self.ray]))[self.added]
        if np.abs(np.linalg.det(R)).min() < FLAT_CELL:
            return 0.0
        return float(1 / np.linalg.norm(np.linalg.inv(R), axis=1).max())


def insertion(fan: Fan, y: Array) -> Patch | None:
    """Subdivide at a new ray. One that is near a wall is put on it, since a thin cell would serve nothing."""
    (cell,), (w,) = fan.locate(y[None])
    inside = w > _NEAR_WALL * w.max()
    face = fan.cells[cell][inside]
    ray = unit((w * inside) @ fan.R[cell])
    if len(face) < 2:
        return None
    star = _star(fan, face)
    added = np.vstack([np.where(fan.cells[star] == corner, len(fan.rays), fan.cells[star]) for corner in face])
    return Patch(star, added, ray)


def removal(fan: Fan, ray: int) -> Patch | None:
    """Merge a ray into the nearest neighbour for which no cell turns inside out or nearly flat."""
    star, slot = np.nonzero(fan.cells == ray)
    neighbours = np.setdiff1d(fan.cells[star], ray)
    for neighbour in neighbours[np.argsort(-fan.rays[neighbours] @ fan.rays[ray], kind="stable")]:
        stays = (fan.cells[star] != neighbour).all(axis=1)
        if stays.any() and (fan.H[star, slot][stays] @ fan.rays[neighbour]).min() > _LEAST_HEIGHT:
            return Patch(star, np.where(fan.cells[star] == ray, neighbour, fan.cells[star])[stays])
    return None


def flip(fan: Fan, cell: int, slot: int) -> Patch | None:
    """The bistellar flip at the wall opposite a ray of a cell.

    The n + 1 rays of the two cells have one linear dependence. Leaving out in turn each ray with a positive
    coefficient gives the cells that are there now, and those with a negative one give the other triangulation.
    """
    far = fan.cells.ravel()[fan.across[cell, slot]]
    rays = np.r_[fan.cells[cell], far]
    dependence = np.r_[-fan.H[cell] @ fan.rays[far], 1]
    dependence[np.abs(dependence) < _ROUNDING * np.abs(dependence).max()] = 0
    if (dependence < 0).sum() < 2:
        return None
    circuit = rays[dependence != 0]
    stars = [_star(fan, circuit[circuit != ray]) for ray in rays[dependence > 0]]
    links = [sorted(sorted(set(cell) - set(circuit.tolist())) for cell in fan.cells[star].tolist()) for star in stars]
    if any(link != links[0] for link in links):
        return None
    added = [[*circuit[circuit != ray], *rest] for ray in rays[dependence < 0] for rest in links[0]]
    return Patch(np.concatenate(stars), np.array(added))


def turned(fan: Fan, turns: Array) -> Fan:
    """The same cells on turned rays. Some may have folded."""
    return Fan(np.where(turns.any(axis=1, keepdims=True), unit(fan.rays + turns), fan.rays), fan.cells)


def nearest_walls(fan: Fan, Y: Array) -> tuple[Array, Array]:
    """For each direction: its cell, and the slot opposite that wall."""
    cell, w = fan.locate(Y)
    return cell, (w / np.sqrt(dots(fan.H[cell], fan.H[cell]))).argmin(axis=1)


def mirror_cells(fan: Fan) -> Array:
    """For a fan that is its own mirror image, each cell's image."""
    place = distinct_rows(np.sort(np.vstack([fan.cells, opposites(fan.rays)[fan.cells]]), axis=1))[1]
    return np.asarray(np.argsort(place[: len(fan.cells)])[place[len(fan.cells) :]])


def patched(fan: Fan, patches: Sequence[Patch], mirrored: bool) -> Fan | None:
    """With `mirrored`, each change is made on both sides. None if two of them meet in a cell."""
    rays = [fan.rays]
    added = []
    gone = np.concatenate([patch.gone for patch in patches])
    for patch in patches:
        added.append(np.where(patch.added == len(fan.rays), sum(map(len, rays)), patch.added))
        if patch.ray is not None:
            rays.append(np.array([patch.ray, -patch.ray]))
    points = np.vstack(rays)
    cells = np.vstack(added)
    if mirrored:
        gone = np.r_[gone, mirror_cells(fan)[gone]]
        cells = np.vstack([cells, opposites(points)[cells]])
    if len(np.unique(gone)) < len(gone):
        return None
    used, cells = np.unique(
        np.sort(np.vstack([np.delete(fan.cells, gone, axis=0), cells]), axis=1), return_inverse=True
    )
    new = Fan(points[used], cells.reshape(-1, fan.n))
    return new if np.abs(np.linalg.det(new.R)).min() > FLAT_CELL and (new.across >= 0).all() else None


def _star(fan: Fan, face: Array) -> Array:
    member = np.zeros(len(fan.rays), bool)
    member[face] = True
    around = np.flatnonzero(fan.cells.ravel() == face[0]) // fan.n
    return np.asarray(around[member[fan.cells[around]].sum(axis=1) == len(face)])
