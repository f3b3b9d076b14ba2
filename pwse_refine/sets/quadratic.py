"""The function `sqrt(y' Q_i y)` on cone i of a partition: a gauge, or a support function."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.linalg import null_space, orth

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array, forms, unit
from pwse_refine.numerics.geometry.cones import Cone, rank
from pwse_refine.numerics.geometry.fan import sections
from pwse_refine.numerics.geometry.partition import ConicPartition
from pwse_refine.numerics.geometry.triangulation import PartitionError, first_within
from pwse_refine.sets.fan_set import FanSet

FAINTEST_KINK = 4e-7  # a fainter one would give the polar a cone whose rays a partition cannot tell apart
_FLAT = 1e-14  # an eigenvalue of the mean form, once that has a unit diagonal
_VANISHES = 1e-13  # an eigenvalue on a face, relative to the largest entry
_LEAST_HEIGHT = 1e-4  # of the highest ray, so that a flat piece does not magnify a defect
_ON_WALL = 1e-9


@dataclass(frozen=True, eq=False)
class Defect:
    """The worst breach of a property across a wall, relative to the function's size there."""

    size: float
    pieces: tuple[int, int]
    direction: Array


@dataclass(frozen=True, eq=False)
class PiecewiseQuadratic:
    partition: ConicPartition
    Q: Array

    @cached_property
    def frame(self) -> Array:
        """W such that the function of `z = W'y` is of moderate size everywhere. Fans are built there."""
        mean = self.Q.mean(axis=0)
        sizes = np.sqrt(np.abs(mean.diagonal()))
        sizes[sizes == 0] = sizes.max() or 1.0
        values, vectors = np.linalg.eigh(mean / np.outer(sizes, sizes))
        return np.asarray(sizes[:, None] * vectors * np.sqrt(np.where(values > _FLAT, values, 1)))

    @cached_property
    def rounded(self) -> tuple[FanSet, Array]:
        """The function of `z = frame' y` on a simplicial fan, and the piece that holds each cell."""
        inverse = np.linalg.inv(self.frame)
        try:
            fan, parents = self.partition.preimage(inverse.T).triangulation
        except PartitionError as error:
            raise PartitionError(error.reason, None if error.direction is None else error.direction @ inverse) from None
        return FanSet(fan, fan.R @ (inverse @ self.Q @ inverse.T)[parents] @ fan.R.transpose(0, 2, 1)), parents

    def __call__(self, Y: Array) -> Array:
        cells, parents = self.rounded
        return np.asarray(np.sqrt(forms(self.Q[parents[cells.fan.locate(Y @ self.frame)[0]]], Y).clip(0)))

    def dual(self, X: Array) -> Array:
        """The largest `x.y` where the function is at most 1: the gauge from the support function, and back."""
        self.require_definite()
        return self.rounded[0].gauge(X @ self.to_round.T)

    @cached_property
    def to_round(self) -> Array:
        return np.asarray(np.linalg.inv(self.frame))

    @cached_property
    def is_definite(self) -> bool:
        """Whether the function vanishes only at the origin."""
        cells = self.rounded[0]
        n = self.partition.n
        scale = np.abs(cells.C).max()
        for face in (list(f) for size in range(n) for f in combinations(range(n), size + 1)):
            values, vectors = np.linalg.eigh(cells.C[:, face][:, :, face])
            one_sign = np.abs(np.sign(vectors[:, :, 0]).sum(axis=1)) == len(face)
            if (one_sign & (values[:, 0] <= _VANISHES * scale)).any():
                return False
        return True

    def require_definite(self) -> None:
        if not self.is_definite:
            raise InputError(
                "the set or its polar is unbounded, so the other has no interior around the centre "
                "and is not a piecewise semi-ellipsoid"
            )

    @cached_property
    def defects(self) -> tuple[Defect, Defect]:
        """The worst jump, and the worst concave kink."""
        cells, parents = self.rounded
        fan = cells.fan
        near, slot = np.divmod(np.arange(fan.cells.size), fan.n)
        far, far_slot = np.divmod(fan.across.ravel(), fan.n)
        Q = self.to_round @ self.Q @ self.to_round.T
        change = Q[parents[far]] - Q[parents[near]]
        heights = np.sqrt(cells.C.diagonal(axis1=1, axis2=2).clip(0))
        heights = np.maximum(heights, _LEAST_HEIGHT * heights.max() or 1.0)
        wall = (fan.R / heights[:, :, None])[near] * (np.arange(fan.n) != slot[:, None])[:, :, None]
        beyond = fan.R[far, far_slot] / heights[far, far_slot, None]
        jumps = np.abs(wall @ change @ wall.transpose(0, 2, 1)).max(axis=(1, 2)) / 2
        kinks = -np.einsum("sfi,sij,sj->sf", wall, change, beyond).min(axis=1)

        def worst(sizes: Array) -> Defect:
            k = sizes.argmax()
            pieces = int(parents[near[k]]), int(parents[far[k]])
            return Defect(float(sizes[k]), pieces, wall[k].sum(axis=0) @ self.to_round)

        return worst(jumps), worst(kinks)

    def composed(self, M: Array) -> PiecewiseQuadratic:
        """`y -> f(My)`, without the pieces that the range of M meets only in their boundary."""
        cells, parents = self.rounded
        image = orth(unit((self.frame.T @ M).T).T)
        if image.shape[1] == 0:
            return PiecewiseQuadratic(ConicPartition.whole_space(M.shape[1]), np.zeros((1, M.shape[1], M.shape[1])))
        _, kept = sections(cells.fan, null_space(image.T).T)
        pieces = np.unique(parents[kept])
        walls = []
        for piece in pieces:
            H = self.partition.cones[piece].H
            inside = unit(H @ self.to_round.T) @ image
            walls.append(H[np.linalg.norm(inside, axis=1) > _ON_WALL] @ M)
        return PiecewiseQuadratic(ConicPartition(map(Cone, walls)), M.T @ self.Q[pieces] @ M)

    def polar(self) -> PiecewiseQuadratic:
        """The dual function, in closed form."""
        cones, matrices = self.round_polar()
        back = self.to_round
        return PiecewiseQuadratic(ConicPartition(Cone(cone.H @ back) for cone in cones), back.T @ matrices @ back)

    def round_polar(self, faintest: float = FAINTEST_KINK) -> tuple[list[Cone], Array]:
        """The cones and matrices of the dual function, in the coordinates of `rounded`.

        A face F that the pieces I share gives the conic hull of all `Q_i F`, with the matrix
        `E' pinv(E Q_i E') E`, where E projects onto the span of F. Cones with no interior are dropped.
        """
        self.require_definite()
        cells, parents = self.rounded
        fan = cells.fan
        Q = self.to_round @ self.Q @ self.to_round.T
        stars: dict[tuple[int, ...], set[int]] = {}
        for cell, parent in zip(np.sort(fan.cells, axis=1).tolist(), parents.tolist(), strict=True):
            for face in (f for size in range(fan.n) for f in combinations(cell, size + 1)):
                stars.setdefault(face, set()).add(parent)
        slopes = {}
        for ray in range(len(fan.rays)):
            star = sorted(stars[(ray,)])
            gradients = unit(fan.rays[ray] @ Q[star])
            slopes[ray] = dict(zip(star, gradients[first_within(gradients, faintest)], strict=True))
        cones = []
        matrices = []
        for pieces in sorted({tuple(sorted(star)) for star in stars.values()}):
            rays = [ray for ray in range(len(fan.rays)) if stars[(ray,)].issuperset(pieces)]
            support_points = np.array([slopes[ray][piece] for piece in pieces for ray in rays]).reshape(-1, fan.n)
            if rank(support_points) == fan.n:
                E = orth(fan.rays[rays].T, rcond=1e-8).T
                cones.append(Cone.spanned_by(support_points))
                matrices.append(E.T @ np.linalg.pinv(E @ Q[pieces[0]] @ E.T, rcond=1e-10, hermitian=True) @ E)
        return cones, np.array(matrices)
