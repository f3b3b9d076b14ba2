"""Plane outlines of convex sets."""

from __future__ import annotations

import numpy as np

from pwse_refine.numerics.arrays import Array
from pwse_refine.sets.base import ConvexSet

_OFF_THE_PAGE = 4.0  # widths


def outline(found: ConvexSet, pair: tuple[int, int], widths: Array, through: Array | None, count: int) -> Array:
    """A closed polygon: the projection on a pair of states, or the slice along them `through` a point."""
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    circle = np.c_[np.cos(angles), np.sin(angles)]
    plane = np.eye(found.n)[list(pair)]
    if through is None:  # neighbouring supporting lines meet at the corners
        normals = circle / widths[list(pair)]
        heights = found.support(normals @ plane)
        lines = np.stack([normals, np.roll(normals, -1, axis=0)], axis=1)
        levels = np.c_[heights, np.roll(heights, -1)]
        points = np.linalg.solve(lines, levels[..., None])[..., 0]
    elif found.gauge(through) < 1:
        rays = (circle * widths[list(pair)]) @ plane
        points = (through + rays * _reach(found, through, rays)[:, None]) @ plane.T
    else:
        return np.zeros((0, 2))
    return np.vstack([points, points[:1]])


def _reach(found: ConvexSet, start: Array, rays: Array) -> Array:
    if np.array_equal(start, found.center):
        return np.asarray(1 / found.gauge(start + rays).clip(1 / _OFF_THE_PAGE))
    low = np.zeros(len(rays))
    high = np.full(len(rays), _OFF_THE_PAGE)
    for _ in range(16):
        middle = (low + high) / 2
        inside = found.gauge(start + rays * middle[:, None]) <= 1
        low = np.where(inside, middle, low)
        high = np.where(inside, high, middle)
    return low


def bar(found: ConvexSet, rank: int, low: float, high: float) -> Array:
    """A set of one state, drawn at the height `rank`."""
    left = max(low, -found.support([-1.0]))
    right = min(high, found.support([1.0]))
    return np.array([[left, rank], [right, rank], [right, rank + 0.7], [left, rank + 0.7]])
