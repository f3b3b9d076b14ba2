"""The gauge of a convex set that is known only by its furthest point in each direction."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pwse_refine.check.errors import check_time
from pwse_refine.numerics.arrays import Array, applied, dots

_LEANING = 1e-12  # of the set's size: so far a point outside may pass for one inside
_SHORTER = 1e-3

SupportPoints = Callable[[Array], Array]


def shot(
    support_points: SupportPoints,
    X: Array,
    tolerance: float,
    enough: float = 0.0,
    rays: Array | None = None,
    inner: float = 1e-6,
) -> tuple[Array, Array]:
    """The gauge at each point from above, and a normal y with `h(y) = 1`, for a roundish set about the origin.

    It is the simplex method on `min sum w` with `x = sum w_k p_k`, whose columns p are the set's furthest points.
    The cone of the unit `rays` is added to the set: they are columns that cost nothing.
    It stops at the relative `tolerance`, or as soon as the gauge is known to be at most `enough`.
    The first columns are points at `inner` on the axes. They may lie outside the set, so where the answer leans on
    them, it is found again with shorter ones.
    """
    count, n = X.shape
    columns = inner * np.where(X >= 0, 1.0, -1.0)[:, :, None] * np.eye(n)
    costs = np.ones(X.shape)
    is_first = np.ones(X.shape, bool)
    leaning = np.zeros(count)  # how far the first columns carry each point
    above = np.zeros(count)
    below = np.zeros(count)
    normals = np.zeros(X.shape)
    live = np.flatnonzero(X.any(axis=1))
    for _ in range(60 * n):
        if not len(live):
            break
        check_time()
        inverse = np.linalg.inv(columns[live])
        w = np.einsum("si,sij->sj", X[live], inverse)
        y = (inverse * costs[live, None]).sum(axis=2)
        lengths = np.linalg.norm(columns[live], axis=2)
        # Weights bound the gauge only if none is negative, beyond rounding.
        valid = (w * lengths).min(axis=1) >= -1e-10 * np.abs(w * lengths).max(axis=1)
        w = w.clip(0)
        above[live[valid]] = (w * costs[live]).sum(axis=1)[valid]
        leaning[live[valid]] = inner * (w * is_first[live]).sum(axis=1)[valid]
        entering, is_point = _entering(support_points, y, rays)
        y = y / np.where(is_point, dots(y, entering), np.inf)[:, None]
        better = dots(y, X[live]) > below[live]
        below[live[better]] = dots(y, X[live])[better]
        normals[live[better]] = y[better]
        shares = applied(inverse.transpose(0, 2, 1), entering)
        usable = shares * lengths > 1e-13 * np.abs(shares * lengths).max(axis=1, keepdims=True)
        leaving = np.where(usable, w / np.where(usable, shares, 1), np.inf).argmin(axis=1)
        columns[live, leaving] = entering
        costs[live, leaving] = is_point
        is_first[live, leaving] = False
        live = live[(above[live] > below[live] * (1 + tolerance)) & (above[live] > enough)]
    doubtful = leaning > _LEANING * above
    if doubtful.any() and inner > _LEANING:
        above[doubtful], normals[doubtful] = shot(
            support_points, X[doubtful], tolerance, enough, rays, inner * _SHORTER
        )
    return np.maximum(above, below), normals


def _entering(support_points: SupportPoints, y: Array, rays: Array | None) -> tuple[Array, Array]:
    """For each y, a ray along which it rises, or else its furthest point; and which of them are points."""
    if rays is None:
        return support_points(y), np.ones(len(y), bool)
    rises = y @ rays.T
    is_point = (rises.max(axis=1) <= 1e-12 * np.linalg.norm(y, axis=1)) & y.any(axis=1)
    entering = rays[rises.argmax(axis=1)]
    if is_point.any():
        entering[is_point] = support_points(y[is_point])
    return entering, is_point
