"""The convex hull of some ellipsoids about the origin: its support function, and its gauge."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pwse_refine.arrays import Array, chunks, dots
from pwse_refine.deadline import check_time
from pwse_refine.geometry.shooting import shot
from pwse_refine.geometry.sphere import ball_volume

_MOST_STEPS = 60
_MOST_EXCHANGES = 30
_FIRST_BATCH = 128  # points. Each later batch is as large as all before it, and starts from their normals.
_GOLDEN = (5**0.5 - 1) / 2  # its multiples shuffle the points, so that each batch is spread out


class Boundary(NamedTuple):
    """For each point: its gauge from above, and a normal y with `h(y) = 1`. So `y.x` bounds the gauge from below.

    The point over its gauge is a mean of points of the ellipsoids `members`, with these `weights`.
    """

    gauges: Array
    normals: Array
    members: Array
    weights: Array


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

    def touching(self, Y: Array) -> Array:
        highest = self.heights(Y).argmax(axis=1)
        pushes = (self.Q[highest] @ Y[..., None])[..., 0]
        squares = dots(pushes, Y)
        # Across a flat ellipsoid only rounding is left, and its centre touches.
        is_flat = squares <= 1e-14 * np.trace(self.Q[highest], axis1=1, axis2=2) * dots(Y, Y)
        return np.asarray(self.offsets[highest] + pushes / np.sqrt(np.where(is_flat, np.inf, squares))[:, None])

    def boundary(self, X: Array, tolerance: float, start: Array | None = None, enough: float = 0.0) -> Boundary:
        """Maximise `y.x` over the y with `h(y) <= 1`, for each nonzero x, or until the gauge is `enough`."""
        order = np.argsort(np.arange(len(X)) * _GOLDEN % 1) if len(X) > _FIRST_BATCH else np.arange(len(X))
        most = max(_FIRST_BATCH, 600_000 // (self._working_size * self.n**2))
        found: list[Boundary] = []
        done = 0
        while done < len(X):
            batch = order[done : done + min(most, max(_FIRST_BATCH, done))]
            if start is not None:
                guesses = start[batch]
            else:
                guesses = self._guessed_normals(X[batch], [own.normals for own in found])
            found.append(self._boundary(X[batch], guesses, tolerance, enough))
            done += len(batch)
        back = np.argsort(order)
        return Boundary(*(np.concatenate(column)[back] for column in zip(*found, strict=True)))

    def _guessed_normals(self, X: Array, known: list[Array]) -> Array:
        """The best of the normals that earlier points had, or else the point's own direction."""
        if not known:
            return X
        normals = np.concatenate(known)[:2048]
        best = normals[(X @ normals.T).argmax(axis=1)]
        own = X / self.support(X)[:, None]
        return np.where((dots(best, X) > dots(own, X))[:, None], best, own)

    def _boundary(self, X: Array, start: Array, tolerance: float, enough: float) -> Boundary:
        """Few ellipsoids touch the boundary at one point. So each point has a working set, which is exchanged."""
        lengths = np.linalg.norm(X, axis=1)
        X = X / lengths[:, None]
        heights = self.heights(start)
        normals = start / heights.max(axis=1)[:, None]
        members = self._highest(heights / heights.max(axis=1)[:, None])
        gauges = np.zeros(len(X))
        weights = np.zeros(members.shape)
        live = np.arange(len(X))
        for exchange in range(_MOST_EXCHANGES):
            check_time()
            own = members[live]
            levels = enough / lengths[live]
            Y, weights[live], gauges[live] = _maximised(
                self.Q[own], self.offsets[own], X[live], normals[live], tolerance, levels
            )
            heights = self.heights(Y)
            tops = heights.max(axis=1)
            normals[live] = Y / tops[:, None]
            is_open = tops > np.take_along_axis(heights, own, axis=1).max(axis=1) * (1 + tolerance)
            is_open &= gauges[live] > levels
            live = live[is_open]
            if not len(live) or exchange == _MOST_EXCHANGES - 1:
                break
            # Those that carry weight stay, and the others make way for the highest.
            merits = heights[is_open] / tops[is_open, None]
            carried = weights[live] / weights[live].sum(axis=1, keepdims=True)
            staying = np.take_along_axis(merits, members[live], axis=1) + (carried > 3 * tolerance**0.7) * (1 + carried)
            np.put_along_axis(merits, members[live], staying, axis=1)
            members[live] = self._highest(merits)
        # Newton's method can stall on the kink of a flat ellipsoid. The simplex method does not.
        stalled = np.flatnonzero(~(gauges <= np.maximum(dots(normals, X) * (1 + 10 * tolerance), enough / lengths)))
        if len(stalled):
            above, others = shot(self.touching, X[stalled], tolerance)
            gauges[stalled] = np.fmin(gauges[stalled], above)
            is_better = ~(dots(others, X[stalled]) <= dots(normals[stalled], X[stalled]))
            normals[stalled[is_better]] = others[is_better]
        return Boundary(gauges * lengths, normals, members, weights / weights.sum(axis=1, keepdims=True))

    def _highest(self, merits: Array) -> Array:
        """A working set for each row. It has the anchor, which keeps the normals bounded."""
        if self._working_size == len(self):
            return np.tile(np.arange(len(self)), (len(merits), 1))
        merits[:, self._anchor] = np.inf
        return np.argpartition(-merits, self._working_size, axis=1)[:, : self._working_size]

    @cached_property
    def _anchor(self) -> int | None:
        """An ellipsoid that has the origin well inside."""
        depths = np.linalg.eigvalsh(self.Q - self.offsets[:, :, None] * self.offsets[:, None])[:, 0]
        return int(depths.argmax()) if depths.max() > 1e-4 * np.abs(self.Q).max() else None

    @cached_property
    def _working_size(self) -> int:
        return len(self) if self._anchor is None else min(len(self), 2 * self.n + 8)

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
        shares = np.minimum(self.volumes, np.quantile(self.volumes, 0.99))
        return np.linalg.cholesky((self.points.T * shares) @ self.points * self.points.shape[1] / shares.sum())


def sampled_boundary(hull: Ellipsoids, frame: Array, rays: Array, tolerance: float) -> BoundarySample:
    """Along `frame` times each of the unit `rays`. The volumes err on the low side, by up to n times the tolerance."""
    inverse = np.linalg.inv(frame)
    found = hull.mapped(inverse).boundary(rays, tolerance)
    volumes = ball_volume(hull.n) * abs(np.linalg.det(frame)) * found.gauges**-hull.n
    points = (rays / found.gauges[:, None]) @ frame.T
    return BoundarySample(points, found.normals @ inverse, volumes, found.members, found.weights)


def _maximised(
    Q: Array, offsets: Array, X: Array, start: Array, tolerance: float, enough: Array
) -> tuple[Array, Array, Array]:
    """A primal-dual interior-point method, for all points at once. Each has its own ellipsoids.

    It returns the normals, the duals and the gauges. The duals weigh the points that touch, and those add up to x.
    """
    count, size, n = offsets.shape
    found = np.zeros(X.shape), np.zeros((count, size)), np.zeros(count)
    live = np.arange(count)
    Y = 0.9 * start
    slacks = duals = np.zeros(0)
    for step in range(_MOST_STEPS):
        pushes = (Q.reshape(len(Y), -1, n) @ Y[..., None]).reshape(len(Y), size, n)
        radii = np.sqrt(np.maximum((pushes @ Y[..., None])[..., 0], 1e-24))
        pushes /= radii[..., None]
        points = pushes + offsets
        heights = (points @ Y[..., None])[..., 0]
        if not step:
            slacks = 1 - heights
            duals = 1 / slacks
            duals *= (dots(X, start).clip(0.1) / duals.sum(axis=1))[:, None]
        missing = X - (duals[:, None] @ points)[:, 0]
        # What is missing from x adds at most its length times that of the longest normal, for which y's stands in.
        above = duals.sum(axis=1) + 2 * np.linalg.norm(missing, axis=1) * np.linalg.norm(Y, axis=1).clip(1)
        is_open = (above * heights.max(axis=1) > dots(X, Y) * (1 + tolerance)) & (above > enough[live])
        is_open &= step < _MOST_STEPS - 1
        if not is_open.all():
            for whole, own in zip(found, (Y, duals, above), strict=True):
                whole[live[~is_open]] = own[~is_open]
            if not is_open.any():
                break
            live, Q, offsets, X, Y, slacks, duals = (own[is_open] for own in (live, Q, offsets, X, Y, slacks, duals))
            pushes, radii, points, heights = (own[is_open] for own in (pushes, radii, points, heights))
        bending = duals / radii
        newton = (bending[:, None] @ Q.reshape(len(Y), size, -1)).reshape(-1, n, n)
        newton += (points * (duals / slacks)[..., None]).mT @ points - (pushes * bending[..., None]).mT @ pushes
        newton += (
            1e-15
            * ((bending + duals / slacks).sum(axis=1) + np.abs(newton).max(axis=(1, 2)))[:, None, None]
            * np.eye(n)
        )
        error = heights + slacks - 1
        target = np.maximum(0.15 * (duals * slacks).mean(axis=1), 0.02 * np.abs(duals * error).mean(axis=1))
        wanted = (target[:, None] + duals * error) / slacks
        move = np.linalg.solve(newton, (X - (wanted[:, None] @ points)[:, 0])[..., None])
        rises = (points @ move)[..., 0]
        slack_steps = -error - rises
        dual_steps = wanted - duals + duals * rises / slacks
        primal = 0.99 / np.maximum(0.99, (-slack_steps / slacks).max(axis=1, keepdims=True))
        primal = np.minimum(
            primal, 0.5 * np.linalg.norm(Y, axis=1, keepdims=True) / np.linalg.norm(move, axis=1).clip(1e-300)
        )
        dual = 0.99 / np.maximum(0.99, (-dual_steps / duals).max(axis=1, keepdims=True))
        Y = Y + primal * move[..., 0]
        slacks = slacks + primal * slack_steps
        duals = duals + dual * dual_steps
    return found
