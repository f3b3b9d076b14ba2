"""What the fan program maximises: a quadratic model of the volume, or the integral of `h^2`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from pwse_refine.methods.piecewise.program.unknowns import Unknowns
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.fan import Fan, faces_of
from pwse_refine.numerics.geometry.integration import cell_moments
from pwse_refine.numerics.geometry.sphere import ball_volume, directions
from pwse_refine.numerics.solvers.conic import sparse_rows
from pwse_refine.sets.fan_set import FanSet, coordinate_section

CURVATURE = 3.0  # of the model; a sum of logarithms would have 1, which lets the set flatten
_STIFFNESS = 4.0  # against dents
_POLAR_WEIGHT = 0.04  # keeps a stake in directions that carry no volume yet


@dataclass(frozen=True, eq=False)
class VolumeModel:
    """The weighted mean of `d - 1.5 d^2`, where d is the relative change of `h^2` from a known set.

    To first order that is `2 / n` times the relative change of volume. A corner of the set has many normals and no
    weight, yet a dent there cuts volume off. So d is also charged for sagging along each edge of the known fan.
    """

    normals: Array  # scaled to h = 1 on the known set
    weights: Array
    points: Array  # the boundary points that the first normals belong to
    volume: float  # of the known set, from the same directions
    edges: Array  # the middles of the edges, and their two ends, scaled like the normals

    @staticmethod
    def around(known: FanSet, frame: Array, plus: Array | None = None) -> VolumeModel:
        """`frame` shapes the directions. If it is smaller than the set, the volume is that of the projection.

        With `plus` it is that of the sum, whose boundary is taken to have the normals of the core's.
        """
        n = len(frame)
        full = known.fan.n
        aims = directions(n, _sample_size(n, len(known.C))) @ frame.T
        gauge, normals = known.shadow(n).boundary(aims)
        reach = np.ones(len(gauge)) if plus is None else 1 + (normals @ plus.T).max(axis=1)
        cones = (reach / gauge) ** n
        primal = cones / reach
        evenly = directions(full, len(aims) // 4, seed=1)
        if full == n:
            evenly = evenly @ np.linalg.inv(frame)
        heights = known.support(evenly).clip(1e-9)
        polar = heights**-full
        share = _POLAR_WEIGHT if full == n else _POLAR_WEIGHT / 2
        normals = np.vstack([np.pad(normals, ((0, 0), (0, full - n))), evenly / heights[:, None]])
        normals.flags.writeable = False  # so that a fan may remember where they lie
        edges = faces_of(known.fan, 2)[0] if full > 1 else np.zeros((1, 2), int)
        ends = (known.fan.rays / known.support(known.fan.rays).clip(1e-9)[:, None])[edges]
        middles = ends.sum(axis=1)
        return VolumeModel(
            normals,
            np.r_[(1 - share) * primal / primal.sum(), share * polar / polar.sum()],
            aims / gauge[:, None],
            float(ball_volume(n) * abs(np.linalg.det(frame)) * cones.mean()),
            np.stack([middles / known.support(middles).clip(1e-9)[:, None], ends[:, 0], ends[:, 1]]),
        )

    def quadratic(self, unknowns: Unknowns) -> tuple[Any, Array]:
        """P and q, such that the program minimises `x'Px / 2 + q.x`."""
        root = np.sqrt(self.weights)
        ratio = unknowns.square_rows(self.normals, root)
        count = self.edges.shape[1]
        terms = (unknowns.squares(Y, np.full(count, sign)) for Y, sign in zip(self.edges, (1, -0.5, -0.5), strict=True))
        sag = sparse_rows(unknowns.count, count, *terms)
        return CURVATURE * (ratio.T @ ratio) + _STIFFNESS / count * (sag.T @ sag), -(1 + CURVATURE) * (root @ ratio)


def _sample_size(n: int, cells: int, many_cells: int = 256, most: int = 2**14) -> int:
    """Each state doubles it, and so does a fine fan in four or more states."""
    size = int(2 ** (8 + n))
    if n >= 4 and cells > many_cells:
        size *= 2
    return min(most, size)


def integral_weights(fan: Fan, domain: Array) -> Array:
    """M, such that the integral of `h^2` over the domain is the sum of `<M[i], Q[i]>` over the cells.

    `domain` is a list of simplices. If it has fewer coordinates than the fan, h is that of the projection.
    """
    n = domain.shape[2]
    cones, parents = coordinate_section(fan, n)
    weights = np.zeros((len(fan.cells), fan.n, fan.n))
    np.add.at(weights[:, :n, :n], parents, cell_moments(Fan(cones.rays[:, :n], cones.cells), domain))
    return weights


def linear(unknowns: Unknowns, weights: Array) -> tuple[Any, Array]:
    """P and q for maximising the sum of `<weights[i], Q[i]>`."""
    H = unknowns.fan.H
    q = np.bincount(unknowns.index.ravel(), (H @ weights @ H.transpose(0, 2, 1)).ravel(), unknowns.count)
    return sp.csc_matrix((unknowns.count,) * 2), -q
