"""Plane outlines of convex sets."""

from __future__ import annotations

import numpy as np

from pwse_refine.numerics.arrays import Array
from pwse_refine.sets.base import ConvexSet

_OFF_THE_PAGE = 4.0  # widths


def outline(shape: ConvexSet, pair: tuple[int, int], widths: Array, through: Array | None, count: int) -> Array:
    """A closed polygon: the projection on a pair of states, or the slice along them `through` a point."""
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    circle = np.c_[np.cos(angles), np.sin(angles)]
    plane = np.eye(shape.n)[list(pair)]
    if through is None:  # neighbouring supporting lines meet at the corners
        normals = circle / widths[list(pair)]
        heights = shape.support(normals @ plane)
        lines = np.stack([normals, np.roll(normals, -1, axis=0)], axis=1)
        levels = np.c_[heights, np.roll(heights, -1)]
        points = np.linalg.solve(lines, levels[..., None])[..., 0]
    elif shape.gauge(through) < 1:
        rays = (circle * widths[list(pair)]) @ plane
        points = (through + rays * _reach(shape, through, rays)[:, None]) @ plane.T
    else:
        return np.zeros((0, 2))
    return np.vstack([points, points[:1]])


def _reach(shape: ConvexSet, start: Array, rays: Array, bisections: int = 16) -> Array:
    if np.array_equal(start, shape.center):
        return np.asarray(1 / shape.gauge(start + rays).clip(1 / _OFF_THE_PAGE))
    low = np.zeros(len(rays))
    high = np.full(len(rays), _OFF_THE_PAGE)
    for _ in range(bisections):
        middle = (low + high) / 2
        inside = shape.gauge(start + rays * middle[:, None]) <= 1
        low = np.where(inside, middle, low)
        high = np.where(inside, high, middle)
    return low


def bar(shape: ConvexSet, rank: int, low: float, high: float, thickness: float = 0.7) -> Array:
    """A set of one state, drawn at the height `rank`."""
    left = max(low, -shape.support([-1.0]))
    right = min(high, shape.support([1.0]))
    return np.array([[left, rank], [right, rank], [right, rank + thickness], [left, rank + thickness]])
