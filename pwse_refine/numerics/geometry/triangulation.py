"""From a list of polyhedral cones to a simplicial fan, proving on the way that they partition the space."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.optimize import nnls
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from pwse_refine.check.errors import check_time
from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array, applied, chunks, distinct_rows, dots, unit
from pwse_refine.numerics.geometry.cones import ON_WALL, Cone
from pwse_refine.numerics.geometry.fan import Fan, upper_half
from pwse_refine.numerics.geometry.sphere import directions

_SAME_RAY = 1e-7
_MOST_CELLS = 50_000
_WIDE, _MOST_NARROWINGS = 0.05, 200
_WEIGHT_OF_THE_SUM = 1e3  # makes least squares keep the sum of the weights at 1
_ON_FACE = 1e-3  # the least weight of a ray that counts
_PROBE_STEPS = (1e-2, 1e-5)  # beyond a loose wall
_PROBED_CELLS = 8  # the widest, where no wall is loose


class PartitionError(InputError):
    """The cones leave a gap or overlap. `direction` shows where, if that is known."""

    def __init__(self, reason: str, direction: Array | None = None) -> None:
        self.reason = reason
        self.direction = direction
        where = "" if direction is None else f" at direction {np.round(unit(direction), 6).tolist()}"
        super().__init__(f"pieces: {reason}{where}")


def triangulate(cones: Sequence[Cone]) -> tuple[Fan, Array]:
    """A fan that refines the cones, and the cone that holds each cell.

    If every wall has exactly one cell on each side, then every generic direction is covered equally
    often. So one direction that is covered once proves the partition.
    """
    for index, cone in enumerate(cones):
        if cone.dimension < cone.n:
            raise PartitionError(f"cone {index} has no interior")
    parts = list(cones)
    parents = np.arange(len(cones))
    for line in _distinct_planes(np.vstack([cone.lines for cone in cones])):
        if any(len(part.lines) for part in parts):
            parts, parents = _split_all(parts, parents, line)
    while True:
        fan, owners = _pulled(parts)
        loose = _loose_walls(fan)
        _probe(cones, fan, loose)
        if not loose.any():
            return fan, parents[owners]
        # The cones do not meet face to face. Extending the walls of those at fault mends that.
        count = len(parts)
        at_fault = np.unique(owners[loose.any(axis=1)])
        for normal in _distinct_planes(np.vstack([parts[k].facets for k in at_fault])):
            parts, parents = _split_all(parts, parents, normal)
        if len(parts) == count:
            raise PartitionError("the cones' walls do not match", fan.R[loose.any(axis=1)][0].sum(axis=0))


def first_within(points: Array, distance: float) -> Array:
    """For each point, the first of those that steps of this length join it to."""
    close = cKDTree(points).query_pairs(distance, output_type="ndarray")
    name = connected_components(coo_matrix((np.ones(len(close)), close.T), (len(points),) * 2), directed=False)[1]
    return np.asarray(np.unique(name, return_index=True)[1][name])


def narrowed(fan: Fan) -> tuple[Fan, Array]:
    """Without cells that are nearly a half-space, which magnify all rounding. Also each new cell's old one.

    Such a cell gets a ray where the hull of its rays passes the origin, and so do the others on that face.
    """
    parents = np.arange(len(fan.cells))
    n = fan.n
    for _ in range(_MOST_NARROWINGS):
        doubtful = np.flatnonzero(applied(fan.R, unit(fan.R.sum(axis=1))).min(axis=1) < _WIDE)
        sums = np.full(n, _WEIGHT_OF_THE_SUM)
        target = _WEIGHT_OF_THE_SUM * np.eye(n + 1)[n]
        nearest = (nnls(np.vstack([fan.R[cell].T, sums]), target) for cell in doubtful)
        wide = ((cell, w) for cell, (w, distance) in zip(doubtful, nearest, strict=True) if distance < _WIDE)
        cell, w = next(wide, (0, None))
        if w is None:
            break
        face = fan.cells[cell][w > _ON_FACE]
        around = np.isin(fan.cells, face).sum(axis=1) == len(face)
        parts = [np.where(fan.cells[around] == ray, len(fan.rays), fan.cells[around]) for ray in face]
        rays = np.vstack([fan.rays, unit(w[w > _ON_FACE] @ fan.rays[face])])
        fan = Fan(rays, np.vstack([fan.cells[~around], *parts]))
        parents = np.r_[parents[~around], np.tile(parents[around], len(face))]
    return fan, parents


def _distinct_planes(normals: Array) -> Array:
    normals = np.where(upper_half(normals)[:, None], normals, -normals)
    return np.asarray(normals[np.sort(distinct_rows(normals.round(8))[0])])


def _split_all(parts: list[Cone], parents: Array, normal: Array) -> tuple[list[Cone], Array]:
    check_time()
    halves: list[tuple[Cone, int]] = []
    for part, parent in zip(parts, parents, strict=True):
        side = part.generators @ normal
        if side.min() < -_SAME_RAY and side.max() > _SAME_RAY:
            halves += [(Cone(np.vstack([part.facets, sign * normal])), parent) for sign in (1, -1)]
        else:
            halves.append((part, parent))
    if len(halves) > _MOST_CELLS // 10:
        raise PartitionError("the cones do not meet face to face, and are too many to refine until they do")
    return [half for half, _ in halves], np.array([parent for _, parent in halves])


def _pulled(parts: list[Cone]) -> tuple[Fan, Array]:
    """The pulling triangulation. One global order of the rays makes neighbours agree on shared faces."""
    rays = np.vstack([part.rays for part in parts])
    first, name = np.unique(first_within(rays, _SAME_RAY), return_inverse=True)
    ends = np.cumsum([len(part.rays) for part in parts])
    cells = []
    owners = []
    for index, (part, ray_names) in enumerate(zip(parts, np.split(name, ends[:-1]), strict=True)):
        facets = [frozenset(ray_names[tight].tolist()) for tight in np.abs(part.normals @ part.rays.T) <= ON_WALL]
        for cell in _pull(frozenset(ray_names.tolist()), facets, part.n):
            cells.append(sorted(cell))
            owners.append(index)
        if len(cells) > _MOST_CELLS:
            raise PartitionError(f"the cones make more than {_MOST_CELLS} simplicial cells")
    fan = Fan(rays[first], np.array(cells, np.intp).reshape(-1, parts[0].n))
    if not cells or np.abs(np.linalg.det(fan.R)).min() == 0:
        raise PartitionError("a cone is too thin to tell its rays apart")
    return fan, np.array(owners)


def _pull(face: frozenset[int], facets: list[frozenset[int]], dimension: int) -> Iterator[frozenset[int]]:
    if len(face) == dimension:
        yield face
    elif len(face) > dimension > 1:
        apex = min(face)
        proper = {face & facet for facet in facets} - {face}
        for side in sorted(proper, key=sorted):
            if apex not in side and not any(side < other for other in proper):
                yield from (cell | {apex} for cell in _pull(side, facets, dimension - 1))


def _loose_walls(fan: Fan) -> Array:
    """The walls that do not have exactly one cell on each side."""
    beyond = fan.R.reshape(-1, fan.n)[fan.across]
    return np.asarray((fan.across < 0) | (dots(fan.H, beyond) >= 0))


def _probe(cones: Sequence[Cone], fan: Fan, loose: Array) -> None:
    """Look for an overlap inside cells, and for a gap or an overlap just beyond loose walls."""
    weights = 1 + 0.5 * np.abs(directions(max(fan.n, 2), 2)[0, : fan.n])
    cell, slot = np.nonzero(loose)
    middles = weights @ fan.R
    on_wall = middles[cell] - weights[slot, None] * fan.R[cell, slot]
    steps = [unit(on_wall) - step * unit(fan.H[cell, slot]) for step in _PROBE_STEPS]
    suspects = middles if loose.any() else middles[np.argsort(-np.abs(np.linalg.det(fan.R)))[:_PROBED_CELLS]]
    Y = unit(np.vstack([*steps, suspects]))
    for part in chunks(len(Y), len(cones)):
        depth = depths(cones, Y[part])
        crowded = np.flatnonzero((depth > ON_WALL).sum(axis=1) > 1)
        bare = np.flatnonzero(depth.max(axis=1) < -ON_WALL)
        if len(crowded):
            first, second = np.flatnonzero(depth[crowded[0]] > ON_WALL)[:2]
            raise PartitionError(f"cones {first} and {second} overlap", Y[part][crowded[0]])
        if len(bare):
            raise PartitionError("no cone covers the space", Y[part][bare[0]])


def depths(cones: Sequence[Cone], Y: Array) -> Array:
    """How deep each direction lies in each cone; negative outside."""
    return np.array([(cone.normals @ Y.T).min(axis=0, initial=np.inf) for cone in cones]).T
