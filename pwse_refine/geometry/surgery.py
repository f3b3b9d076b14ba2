"""Local changes to a simplicial fan. Each returns a new fan, or None where the change cannot be made.

With `mirrored`, the fan is its own mirror image and the change is made on both sides.
"""

from __future__ import annotations

import numpy as np

from pwse_refine.arrays import Array, distinct_rows, dots, unit
from pwse_refine.geometry.fan import Fan, opposites


def inserted(fan: Fan, y: Array, mirrored: bool) -> Fan | None:
    """Subdivide at a new ray. One that is near a wall is put on it, since a thin cell would serve nothing."""
    (cell,), (w,) = fan.locate(y[None])
    inside = w > 0.12 * w.max()
    face, ray = fan.cells[cell][inside], unit((w * inside) @ fan.R[cell])
    if len(face) < 2:
        return None
    star = _star(fan, face)
    added = np.vstack([np.where(fan.cells[star] == corner, len(fan.rays), fan.cells[star]) for corner in face])
    return _replaced(fan, star, added, mirrored, ray)


def removed(fan: Fan, ray: int, mirrored: bool) -> Fan | None:
    """Merge a ray into the nearest neighbour for which no cell turns inside out or nearly flat."""
    star, slot = np.nonzero(fan.cells == ray)
    neighbours = np.setdiff1d(fan.cells[star], ray)
    for neighbour in neighbours[np.argsort(-fan.rays[neighbours] @ fan.rays[ray], kind="stable")]:
        stays = (fan.cells[star] != neighbour).all(axis=1)
        if stays.any() and (fan.H[star, slot][stays] @ fan.rays[neighbour]).min() > 0.05:
            return _replaced(fan, star, np.where(fan.cells[star] == ray, neighbour, fan.cells[star])[stays], mirrored)
    return None


def flipped(fan: Fan, cell: int, slot: int, mirrored: bool) -> Fan | None:
    """The bistellar flip at the wall opposite a ray of a cell.

    The n + 1 rays of the two cells have one linear dependence. Leaving out in turn each ray with a positive
    coefficient gives the cells that are there now, and those with a negative one give the other triangulation.
    """
    far = fan.cells.ravel()[fan.across[cell, slot]]
    rays, dependence = np.r_[fan.cells[cell], far], np.r_[-fan.H[cell] @ fan.rays[far], 1]
    dependence[np.abs(dependence) < 1e-9 * np.abs(dependence).max()] = 0
    circuit = rays[dependence != 0]
    stars = [_star(fan, circuit[circuit != ray]) for ray in rays[dependence > 0]]
    links = [sorted(tuple(np.setdiff1d(cell, circuit)) for cell in fan.cells[star]) for star in stars]
    if (dependence < 0).sum() < 2 or any(link != links[0] for link in links):
        return None
    added = [[*circuit[circuit != ray], *rest] for ray in rays[dependence < 0] for rest in links[0]]
    return _replaced(fan, np.concatenate(stars), np.array(added), mirrored)


def turned(fan: Fan, turns: Array) -> Fan | None:
    """The same cells on turned rays."""
    new = Fan(np.where(turns.any(axis=1, keepdims=True), unit(fan.rays + turns), fan.rays), fan.cells)
    return new if (np.linalg.det(new.R) / np.linalg.det(fan.R)).min() > 1e-3 else None


def nearest_wall(fan: Fan, y: Array) -> tuple[int, int]:
    (cell,), (w,) = fan.locate(y[None])
    return int(cell), int((w / np.sqrt(dots(fan.H[cell], fan.H[cell]))).argmin())


def _star(fan: Fan, face: Array) -> Array:
    member = np.zeros(len(fan.rays), bool)
    member[face] = True
    return np.flatnonzero(member[fan.cells].sum(axis=1) == len(face))


def _replaced(fan: Fan, gone: Array, added: Array, mirrored: bool, ray: Array | None = None) -> Fan | None:
    rays = fan.rays if ray is None else np.vstack([fan.rays, ray, -ray])
    dropped = fan.cells[gone]
    if mirrored:
        mirror = opposites(rays)
        dropped, added = np.vstack([dropped, mirror[dropped]]), np.vstack([added, mirror[added]])
    place = distinct_rows(np.sort(np.vstack([fan.cells, dropped]), axis=1))[1]
    if len(np.unique(place[len(fan.cells) :])) < len(dropped):  # the change meets its own mirror image
        return None
    cells = np.sort(np.vstack([fan.cells[~np.isin(place[: len(fan.cells)], place[len(fan.cells) :])], added]), axis=1)
    used, cells = np.unique(cells, return_inverse=True)
    new = Fan(rays[used], cells.reshape(-1, fan.n))
    return new if np.abs(np.linalg.det(new.R)).min() > 1e-14 and (new.across >= 0).all() else None
