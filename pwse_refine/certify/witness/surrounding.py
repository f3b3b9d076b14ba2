"""Weights that place the origin among some points."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import nnls

from pwse_refine.numerics.arrays import Array

_MOST_ROUNDS = 200


def nearest_to_origin(points: Array) -> Array:
    """Convex weights of the points, for the point of their hull that is nearest to the origin."""
    size = np.abs(points).max() or 1.0
    rows = np.vstack([points.T / size, np.ones(len(points))])
    weights = nnls(rows, np.eye(len(rows))[-1], maxiter=100 * len(points))[0]
    return np.asarray(weights / weights.sum())


def spanning_directions(support_points: Callable[[Array], Array], n: int) -> tuple[Array, Array]:
    """Directions whose support points combine into about each axis and its negative, and the weights that do it.

    What a combination still misses is the next direction to ask for.
    """
    targets = np.vstack([np.eye(n), -np.eye(n)])
    directions = targets
    for _ in range(_MOST_ROUNDS):
        points = support_points(directions)
        weights = np.array([nnls(points.T, target, maxiter=100 * len(points))[0] for target in targets])
        misses = targets - weights @ points
        misses = misses[np.abs(misses).sum(axis=1) > 0.5]
        if not len(misses) or (np.sum(support_points(misses) * misses, axis=1) <= 0).any():
            break
        directions = np.vstack([directions, misses])
    return directions[: weights.shape[1]], weights
