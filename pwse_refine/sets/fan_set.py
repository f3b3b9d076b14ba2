"""A convex set whose squared support function is quadratic on each cell of a simplicial fan."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from pwse_refine.check.errors import check_time
from pwse_refine.check.proofs.piecewise.cones import Complex
from pwse_refine.numerics.arrays import Array, applied, chunks, distinct_rows, dots, forms, outer
from pwse_refine.numerics.geometry.fan import Fan, sections

_ENTRIES_AT_ONCE = 200_000
_RIDGE = 1e-9  # makes the forms of flat faces definite
_RISING = 1e-8  # the least slope that a walk follows, relative to its weights
_SINGULAR = 1e-11  # a relative eigenvalue of a face's form
_ROUNDING = 1e-12  # of a weight, relative to the point


@dataclass(frozen=True, eq=False)
class FanSet:
    """`h(w @ R[i])^2 = w' C[i] w` for `w >= 0`."""

    fan: Fan
    C: Array

    @staticmethod
    def polytope(fan: Fan, heights: Array) -> FanSet:
        """The support function that is linear on each cell, with these values on the rays."""
        return FanSet(fan, outer(heights[fan.cells], heights[fan.cells]))

    @staticmethod
    def ball(fan: Fan) -> FanSet:
        return FanSet(fan, fan.R @ fan.R.transpose(0, 2, 1))

    @cached_property
    def Q(self) -> Array:
        """The same forms in the space's own coordinates."""
        return np.asarray(self.fan.H.transpose(0, 2, 1) @ self.C @ self.fan.H)

    def squared_support(self, Y: Array) -> Array:
        cell, w = self.fan.locate(Y)
        return np.asarray(forms(self.C[cell], w).clip(0))

    def support(self, Y: Array) -> Array:
        return np.asarray(np.sqrt(self.squared_support(Y)))

    def support_points(self, Y: Array) -> Array:
        """The gradient of h: a point of the set where `y.x` is largest."""
        slopes = applied(self.Q[self.fan.locate(Y)[0]], Y)
        return np.asarray(slopes / np.sqrt(dots(slopes, Y).clip(1e-300))[:, None])

    def gauge(self, X: Array) -> Array:
        return self.boundary(X)[0]

    def boundary(self, X: Array) -> tuple[Array, Array]:
        """The gauge at each point, and the normal y, with `h(y) = 1`, where its ray leaves the set."""
        sizes = np.linalg.norm(X, axis=1)
        aims = np.where(sizes[:, None] > 0, X / np.where(sizes > 0, sizes, 1)[:, None], 1.0)
        normals = np.vstack([self._climb(aims[part]) for part in chunks(len(X), len(self.fan.rays), _ENTRIES_AT_ONCE)])
        return dots(normals, X), normals

    def carried(self, fan: Fan) -> FanSet:
        """On another fan, with the same h at its rays and at the middles of its edges. It need not be convex there."""
        if fan is self.fan:
            return self
        i, j = np.triu_indices(fan.n)
        sums = np.zeros(fan.R.shape)
        squares = self.squared_support((fan.R[:, i] + fan.R[:, j]).reshape(-1, fan.n))
        sums[:, i, j] = sums[:, j, i] = squares.reshape(len(sums), -1)
        rays = sums.diagonal(axis1=1, axis2=2) / 4
        return FanSet(fan, (sums - rays[:, :, None] - rays[:, None]) / 2)

    def shadow(self, n: int) -> FanSet:
        """The projection on the first n coordinates, whose support function is `h((y, 0))`."""
        if n == self.fan.n:
            return self
        cones, parents = coordinate_section(self.fan, n)
        w = cones.R @ self.fan.H[parents].transpose(0, 2, 1)
        return FanSet(Fan(cones.rays[:, :n], cones.cells), w @ self.C[parents] @ w.transpose(0, 2, 1))

    @cached_property
    def faces(self) -> Faces:
        return Faces.of(self.fan, self.C)

    @cached_property
    def _tables(self) -> tuple[Array, Array, Array, Array]:
        """Rays scaled to `h = 1`, their products under C, a ridge, and the face that toggling a ray leads to.

        An extra ray, orthogonal to all others, pads faces of fewer than n rays.
        """
        cells = self.fan.cells
        n = self.fan.n
        count = len(self.fan.rays)
        products = np.zeros((count + 1, count + 1))
        products[cells[:, :, None], cells[:, None]] = self.C
        heights = np.sqrt(products.diagonal().clip(1e-20))
        products /= outer(heights, heights)
        least = np.linalg.eigvalsh(products[cells[:, :, None], cells[:, None]]).min()
        member = (np.arange(2**n)[:, None] >> np.arange(n)) & 1 == 1
        face = distinct_rows(np.sort(np.where(member, cells[:, None], count), axis=2).reshape(-1, n))[1]
        face = (face.max() - face).reshape(len(cells), -1)  # the empty face comes first
        toggle = np.full((face.max() + 1, count + 1), -1, np.int32)
        toggle[face[:, :, None], cells[:, None]] = face[:, np.arange(2**n)[:, None] ^ (1 << np.arange(n))]
        rays = np.vstack([self.fan.rays, np.zeros(n)]) / heights[:, None]
        return rays, products, (_RIDGE - 2 * min(least, 0)) * np.eye(n), toggle

    def _climb(self, X: Array) -> Array:
        """Maximise `x.y - h(y)^2 / 2` by an active-set walk over the faces of the fan.

        The function is concave, so a face is optimal as soon as no ray that is joined to it improves on it.
        """
        check_time()
        rays, products, ridge, toggle = self._tables
        pad = len(rays) - 1
        n = self.fan.n
        along = X @ rays.T
        slots = np.full(X.shape, pad)
        w = np.zeros(X.shape)
        slots[:, 0] = along[:, :pad].argmax(axis=1)
        w[:, 0] = along[np.arange(len(X)), slots[:, 0]]
        face = toggle[0, slots[:, 0]]
        live = np.arange(len(X))
        for _ in range(60 + 4 * int(np.sqrt(pad))):
            slope = along[live]
            here = slots[live]
            weights = w[live]
            for k in range(n):
                slope -= weights[:, k, None] * products[here[:, k]]
            slope *= toggle[face[live]] >= 0
            slope[np.arange(len(live))[:, None], here] = 0
            best = slope.argmax(axis=1)
            rising = slope[np.arange(len(live)), best] > _RISING * weights.sum(axis=1)
            live = live[rising]
            best = best[rising]
            if not len(live):
                break
            slots[live, slots[live].argmax(axis=1)] = best
            face[live] = toggle[face[live], best]
            moving = live
            while len(moving):  # head for the face's optimum, and drop each ray whose weight reaches zero
                here = slots[moving]
                weights = w[moving]
                C = products[here[:, :, None], here[:, None]] + ridge
                goal = np.linalg.solve(C, along[moving[:, None], here][..., None])[..., 0]
                reach = np.where(goal < 0, weights / np.maximum(weights - goal, 1e-300), 1.0)
                step = reach.min(axis=1)
                w[moving] = (weights + step[:, None] * (goal - weights)).clip(0)
                moving = moving[step < 1]
                spent = reach[step < 1].argmin(axis=1)
                face[moving] = toggle[face[moving], slots[moving, spent]]
                slots[moving, spent] = pad
                w[moving, spent] = 0
        heights = np.sqrt(forms(products[slots[:, :, None], slots[:, None]], w).clip(1e-300))
        normals: Array = np.einsum("si,sij->sj", w, rays[slots]) / heights[:, None]
        if len(live):  # rounding made the walk cycle
            normals[live] = self.faces.boundary(X[live])[1]
        return normals


@dataclass(frozen=True, eq=False)
class Faces:
    """The gauge from the stationary point of every face: the quickest way for a single point."""

    to_weights: Array  # (n, face, n), with zero rows as padding
    R: Array
    C: Array

    @staticmethod
    def of(fan: Fan, forms_on_cells: Array) -> Faces:
        n = fan.n
        member = np.array([np.isin(range(n), face) for k in range(n) for face in combinations(range(n), k + 1)])
        first = distinct_rows(np.sort(np.where(member, fan.cells[:, None], -1), axis=2).reshape(-1, n))[0]
        cell = first // len(member)
        kept = member[first % len(member)]
        R = fan.R[cell] * kept[:, :, None]
        C = forms_on_cells[cell] * outer(kept, kept)
        to_weights = np.linalg.pinv(C, rcond=_SINGULAR, hermitian=True) @ R
        to_weights *= kept[:, :, None]  # rounding must not give the padding a negative weight
        return Faces(np.ascontiguousarray(to_weights.transpose(1, 0, 2)), R, np.ascontiguousarray(C.transpose(1, 2, 0)))

    def normal(self, x: Array) -> Array:
        """The y with `h(y) = 1` that maximises `x.y`, for x other than zero."""
        w = self.to_weights @ x
        inside = np.flatnonzero(w.min(axis=0) >= -_ROUNDING * np.abs(x).max())
        w = np.maximum(w[:, inside], 0)
        Y = applied(self.R[inside].transpose(0, 2, 1), w.T)
        Y /= np.sqrt(np.maximum(np.einsum("if,ijf,jf->f", w, self.C[:, :, inside], w), 1e-300))[:, None]
        return np.asarray(Y[(Y @ x).argmax()])

    def boundary(self, X: Array) -> tuple[Array, Array]:
        normals = np.array([self.normal(x) for x in X])
        return dots(normals, X), normals


def coordinate_section(fan: Fan, n: int) -> tuple[Complex, Array]:
    """The fan on the span of the first n axes, and the cell of the fan that holds each of its cells."""
    return sections(fan, np.eye(fan.n)[n:])
