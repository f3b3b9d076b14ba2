"""Quasi-random directions, and volumes by radial integration over them."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from pwse_refine.numerics.arrays import Array, unit

Gauge = Callable[[Array], Array]

_CAP = 0.98  # the quantile of the radii


@lru_cache(maxsize=32)
def directions(n: int, count: int, seed: int = 0) -> Array:
    """`count` evenly spread unit vectors, the same on every call. `count` is a power of two."""
    if n == 1:
        points = np.resize([1.0, -1.0], (count, 1))
    elif n <= 4:
        # A turn keeps the spiral's seams away from the axes, and gives each seed its own points.
        points = _spiral(n, count) @ np.linalg.qr(np.random.default_rng(seed).standard_normal((n, n)))[0]
    else:
        from scipy.stats import qmc  # slow to import

        points = unit(ndtri(qmc.Sobol(n, seed=seed).random(count).clip(1e-12, 1 - 1e-12)))
    points.flags.writeable = False
    return points


def _spiral(n: int, count: int) -> Array:
    """Fibonacci spirals on the circle, the sphere and the 3-sphere. They integrate better than Sobol points."""
    step = np.arange(count) + 0.5
    share = step[:, None] / count

    def circle(turns: Array) -> Array:
        return np.asarray(np.c_[np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)])

    if n == 2:
        return circle(step / count)
    if n == 3:
        return np.asarray(np.c_[2 * np.sqrt(share * (1 - share)) * circle(step * (np.sqrt(5) - 1) / 2), 1 - 2 * share])
    root = 1.533751168755204  # of x^4 = x + 4
    return np.asarray(np.c_[np.sqrt(share) * circle(step / np.sqrt(2)), np.sqrt(1 - share) * circle(step / root)])


def ball_volume(n: int) -> float:
    return float(math.pi ** (n / 2) / math.gamma(n / 2 + 1))


def radial_volume(gauge: Gauge, frame: Array, count: int, seed: int = 0) -> float:
    """The volume of `{gauge <= 1}`. The error is least where the set is about `frame` times a ball."""
    n = len(frame)
    mean = np.mean(gauge(directions(n, count, seed) @ frame.T) ** -n)
    return float(ball_volume(n) * abs(np.linalg.det(frame)) * mean)


def round_frame(gauge: Gauge, frame: Array, passes: int = 4) -> Array:
    """Improve `frame` until `{gauge <= 1}` has the second moments of `frame` times the unit ball."""
    n = len(frame)
    rays = directions(n, 2048 if n <= 6 else 8192)
    for _ in range(passes):
        radii = 1 / gauge(rays @ frame.T)
        # Capped weights keep a few far points from collapsing the estimate while the frame is still poor.
        weights = np.minimum(radii / np.quantile(radii, _CAP), 1) ** n
        points = rays * radii[:, None]
        frame = frame @ np.linalg.cholesky((points.T * weights) @ points * n / weights.sum())
    return frame
