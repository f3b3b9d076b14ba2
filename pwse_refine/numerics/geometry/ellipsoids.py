"""The convex hull of some ellipsoids about the origin: its support function, and its gauge."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pwse_refine.check.arithmetic.balls import EPS
from pwse_refine.check.errors import check_time
from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array, chunks, dots
from pwse_refine.numerics.geometry.hull_gauge import Boundary, boundary_by_sqp
from pwse_refine.numerics.geometry.shooting import shot
from pwse_refine.numerics.geometry.sphere import ball_volume

CAPPED_QUANTILE = 0.99  # of the cones' volumes. In a moment, none counts for more.
_MOST_STEPS = 30
_ROUGH_STEPS = 9
_AXIS_TOLERANCE = 0.3
_INNER_REACHES = 1e-6, 1e-9, 1e-12  # along the axes, to try in turn
_KNOWN_NORMALS = 2048
_FIRST_BATCH = 128  # points. Each later batch is as large as all before it, and starts from their normals.
_LARGEST_BATCH = 1024
_GOLDEN = (5**0.5 - 1) / 2  # its multiples shuffle the points, so that each batch is spread out


@dataclass(frozen=True, eq=False)
class Ellipsoids:
    """The support function is the largest `offsets[i].y + sqrt(y' Q[i] y)`. The hull should be roughly round."""

    Q: Array
    offsets: Array

    def __len__(self) -> int:
        return len(self.Q)

    @property
    def n(self) -> int:
        return int(self.Q.shape[1])

    def mapped(self, M: Array) -> Ellipsoids:
        return Ellipsoids(M @ self.Q @ M.T, self.offsets @ M.T)

    def heights(self, Y: Array) -> Array:
        """Of each ellipsoid (columns) along each direction (rows)."""
        rows, columns = self._triangle
        squares = (Y[:, rows] * Y[:, columns]) @ self._packed
        heights = np.sqrt(np.maximum(squares, 0, out=squares), out=squares)
        return np.asarray(heights + Y @ self.offsets.T if self._has_offsets else heights)

    def support(self, Y: Array) -> Array:
        return np.concatenate([self.heights(Y[part]).max(axis=1) for part in chunks(len(Y), len(self), 500_000)])

    def support_points(self, Y: Array) -> Array:
        highest = self.heights(Y).argmax(axis=1)
        spokes = (self.Q[highest] @ Y[..., None])[..., 0]
        squares = dots(spokes, Y)
        # Across a flat ellipsoid only rounding is left, and its centre touches.
        is_flat = squares <= 1e-14 * np.trace(self.Q[highest], axis1=1, axis2=2) * dots(Y, Y)
        return np.asarray(self.offsets[highest] + spokes / np.sqrt(np.where(is_flat, np.inf, squares))[:, None])

    def boundary(self, X: Array, tolerance: float, enough: float = 0.0, is_rough: bool = False) -> Boundary:
        """Maximise `y.x` over the y with `h(y) <= 1`, for each nonzero x, or until the gauge is `enough`.

        If it `is_rough`, the few points that would take long keep a gauge that is too high.
        """
        order = np.argsort(np.arange(len(X)) * _GOLDEN % 1) if len(X) > _FIRST_BATCH else np.arange(len(X))
        batches: list[Boundary] = []
        done = 0
        while done < len(X):
            batch = order[done : done + min(_LARGEST_BATCH, max(_FIRST_BATCH, done))]
            guesses = self.guessed_normals(X[batch], [earlier.normals for earlier in batches])
            batches.append(self._boundary(X[batch], guesses, tolerance, enough, is_rough))
            done += len(batch)
        back = np.argsort(order)
        return Boundary(*(np.concatenate(column)[back] for column in zip(*batches, strict=True)))

    def guessed_normals(self, X: Array, known: list[Array]) -> Array:
        """The best of the normals that earlier points had, or else the point's own direction."""
        if not known:
            return X
        normals = np.concatenate(known)[:_KNOWN_NORMALS]
        best = normals[(X @ normals.T).argmax(axis=1)]
        radial = X / self.support(X)[:, None]
        return np.where((dots(best, X) > dots(radial, X))[:, None], best, radial)

    def _boundary(self, X: Array, start: Array, tolerance: float, enough: float, is_rough: bool) -> Boundary:
        check_time()
        lengths = np.linalg.norm(X, axis=1)
        X = X / lengths[:, None]
        steps = _ROUGH_STEPS if is_rough else _MOST_STEPS
        gauges, normals, members, weights = boundary_by_sqp(self, X, start, tolerance, enough / lengths, steps)
        # The steps can stall on the kink of a flat ellipsoid. The simplex method does not.
        stalled = np.flatnonzero(~(gauges <= np.maximum(dots(normals, X) * (1 + 10 * tolerance), enough / lengths)))
        if len(stalled) and not is_rough:
            inner = min(_INNER_REACHES[0], 1 / self.axis_gauges.max())
            above, others = shot(self.support_points, X[stalled], tolerance, inner=inner)
            gauges[stalled] = np.fmin(gauges[stalled], above)
            is_better = ~(dots(others, X[stalled]) <= dots(normals[stalled], X[stalled]))
            normals[stalled[is_better]] = others[is_better]
        return Boundary(gauges * lengths, normals, members, weights / weights.sum(axis=1, keepdims=True).clip(EPS))

    @cached_property
    def rounding(self) -> float:
        """A bound on the error of `y'Qy`, for a unit vector y. It is never zero."""
        return float(4 * self.n * EPS * max(1, np.abs(self.Q).max()))

    @cached_property
    def axis_gauges(self) -> Array:
        """From above: a row along the axes, and a row against them.

        They are found for the hull with some points on the axes added. If that reaches further along every axis than
        those points do, they were inside the hull anyway.
        """
        axes = np.vstack([np.eye(self.n), -np.eye(self.n)])
        for inner in _INNER_REACHES:
            gauges, _ = shot(self.support_points, axes, _AXIS_TOLERANCE, inner=inner)
            if inner * gauges.max() < 0.5:
                return gauges.reshape(2, self.n)
        raise InputError("center: it is not strictly inside the hull")

    @cached_property
    def anchor(self) -> int | None:
        """An ellipsoid that has the origin well inside. The filter in C keeps it in its working set."""
        depths = np.linalg.eigvalsh(self.Q - self.offsets[:, :, None] * self.offsets[:, None])[:, 0]
        return int(depths.argmax()) if depths.max() > 1e-4 * np.abs(self.Q).max() else None

    @cached_property
    def working_size(self) -> int:
        return len(self) if self.anchor is None else min(len(self), 2 * self.n + 8)

    @cached_property
    def _has_offsets(self) -> bool:
        return bool(self.offsets.any())

    @cached_property
    def _triangle(self) -> tuple[Array, Array]:
        rows, columns = np.triu_indices(self.n)
        return rows, columns

    @cached_property
    def _packed(self) -> Array:
        rows, columns = self._triangle
        return np.ascontiguousarray((self.Q[:, rows, columns] * np.where(rows == columns, 1, 2)).T)


@dataclass(frozen=True, eq=False)
class BoundarySample:
    """Points of the boundary, each with the volume of the cone that it stands for."""

    points: Array
    normals: Array
    volumes: Array
    members: Array
    weights: Array

    @property
    def volume(self) -> float:
        return float(self.volumes.mean())

    @property
    def volume_error(self) -> float:
        """The standard error for random directions. Evenly spread ones err less."""
        return float(self.volumes.std() / np.sqrt(len(self.volumes)))

    @property
    def round_frame(self) -> Array:
        """The hull has the second moments of this matrix times the unit ball."""
        # Capped shares keep a few far points from collapsing the estimate while the frame is still poor.
        shares = np.minimum(self.volumes, np.quantile(self.volumes, CAPPED_QUANTILE))
        return np.linalg.cholesky((self.points.T * shares) @ self.points * self.points.shape[1] / shares.sum())


def sampled_boundary(hull: Ellipsoids, rays: Array, tolerance: float, is_rough: bool = False) -> BoundarySample:
    """Along each of the unit `rays`. The volumes err on the low side, by up to n times the tolerance."""
    gauges, normals, members, weights = hull.boundary(rays, tolerance, is_rough=is_rough)
    return BoundarySample(rays / gauges[:, None], normals, ball_volume(hull.n) * gauges**-hull.n, members, weights)
