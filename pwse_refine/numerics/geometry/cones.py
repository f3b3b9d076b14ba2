"""Polyhedral cones, and the conversion between their inequalities and their generators."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

from pwse_refine.errors import InputError, NumericalError
from pwse_refine.numerics.arrays import Array, distinct_rows, unit

ON_WALL = 1e-9
_MOST_SUBSETS = 50_000
_FAR_FROM_FLAT = 1e6  # a bound on the inverse of the unit normals
_ROUNDING = 1e-11  # relative to unit vectors
_INDEPENDENT = 1e-10  # the least singular value of walls that meet in a ray


@dataclass(frozen=True, eq=False)
class Cone:
    """The cone `Hy >= 0`.

    Args:
        H: A row for each wall.

    Examples:
        >>> len(paper.Cone(np.eye(2)).rays)
        2
    """

    H: Array

    @staticmethod
    def spanned_by(rays: Array) -> Cone:
        dual = Cone(rays)
        return Cone(np.vstack([dual.rays, dual.lines, -dual.lines]))

    @property
    def n(self) -> int:
        return int(self.H.shape[1])

    @cached_property
    def normals(self) -> Array:
        """The rows of H at unit length, without the zero ones."""
        return unit(self.H[self.H.any(axis=1)])

    @cached_property
    def _simplex_rays(self) -> Array | None:
        """Nearly all cones have n walls and are far from flat, which settles the rest with one inverse."""
        if len(self.normals) != self.n or np.linalg.det(self.normals) == 0:
            return None
        inverse = np.linalg.inv(self.normals).T
        return unit(inverse) if np.abs(inverse).max() < _FAR_FROM_FLAT else None

    @cached_property
    def lines(self) -> Array:
        """An orthonormal basis of the lineality space, as rows."""
        if self._simplex_rays is not None:
            return np.zeros((0, self.n))
        return np.asarray(null_space(self.normals, rcond=_ROUNDING).T) if len(self.normals) else np.eye(self.n)

    @cached_property
    def rays(self) -> Array:
        """The extreme rays of the part orthogonal to the lines, as unit rows."""
        if self._simplex_rays is not None:
            return self._simplex_rays
        if len(self.lines) == self.n:
            return np.zeros((0, self.n))
        basis = null_space(self.lines) if len(self.lines) else np.eye(self.n)
        return np.asarray(_extreme_rays(self.normals @ basis) @ basis.T)

    @property
    def generators(self) -> Array:
        return np.vstack([self.rays, self.lines, -self.lines])

    @cached_property
    def dimension(self) -> int:
        return self.n if self._simplex_rays is not None else rank(self.generators)

    @cached_property
    def facets(self) -> Array:
        """The irredundant normals of a cone with an interior."""
        tight = np.abs(self.normals @ self.rays.T) <= ON_WALL
        first = np.sort(distinct_rows(tight)[0])
        return self.normals[[k for k in first if rank(self.rays[tight[k]]) + len(self.lines) == self.n - 1]]

    def __and__(self, other: Cone) -> Cone:
        return Cone(np.vstack([self.H, other.H]))


def rank(rows: Array) -> int:
    return int(np.linalg.matrix_rank(rows, tol=10 * ON_WALL)) if rows.size else 0


def in_conic_hull(vector: Array, rays: Array) -> bool:
    return bool(len(rays) and nnls(rays.T, vector, maxiter=50 * len(rays))[1] <= _ROUNDING * np.linalg.norm(vector))


def _extreme_rays(H: Array) -> Array:
    """For a pointed cone. Small ones are enumerated directly, so that only large ones need pycddlib."""
    count, n = H.shape
    if count == n:
        return unit(np.linalg.inv(H).T)
    if n == 1:
        rays = np.array([[1.0], [-1.0]])
    elif math.comb(count, n - 1) <= _MOST_SUBSETS:
        _, sizes, right = np.linalg.svd(H[np.array(list(combinations(range(count), n - 1)))])
        best_first = np.argsort(-sizes[:, -1], kind="stable")[: np.sum(sizes[:, -1] > _INDEPENDENT)]
        rays = np.stack([right[best_first, -1], -right[best_first, -1]], axis=1).reshape(-1, n)
    else:
        rays = cdd_rays(H)
    slack = rays @ H.T
    inside = slack.min(axis=1) >= -ON_WALL
    return np.asarray(rays[inside][distinct_rows(slack[inside] <= ON_WALL)[0]])


def cdd_rays(H: Array) -> Array:
    """Extreme rays of a pointed cone by double description."""
    cdd = import_cdd(f"converting a cone with {len(H)} inequalities in {H.shape[1]} dimensions")
    H = unit(H)  # cddlib fails silently on bad scaling
    try:
        rows = cdd.matrix_from_array(np.c_[np.zeros(len(H)), H], rep_type=cdd.RepType.INEQUALITY)
        generators = np.array(cdd.copy_generators(cdd.polyhedron_from_matrix(rows)).array).reshape(-1, H.shape[1] + 1)
    except RuntimeError as error:
        raise NumericalError(f"pycddlib failed: {error}") from None
    rays = unit(generators[generators[:, 0] == 0, 1:])
    slack = rays @ H.T
    if (slack < -ON_WALL).any() or any(rank(H[tight]) < H.shape[1] - 1 for tight in slack <= ON_WALL):
        raise NumericalError("pycddlib returned rays that are not the cone's")
    return rays


def import_cdd(purpose: str) -> Any:
    try:
        import cdd
    except ImportError:
        raise InputError(f"{purpose} needs pycddlib: pip install pycddlib-standalone") from None
    return cdd
