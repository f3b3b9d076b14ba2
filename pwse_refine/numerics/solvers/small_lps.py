"""Thousands of small LPs that differ only in their right-hand sides, by the dual simplex method on all at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.check.errors import check_time
from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array, applied, chunks

_FAR = 1e5  # bounds every unknown, so that there is a basis to start from


@dataclass(frozen=True, eq=False)
class Levels:
    """For each x, the least level and its v. Every other x has a level of at least `slope.x - offset`."""

    level: Array
    v: Array
    slope: Array
    offset: Array


def least_levels(X: Array, free: Array, push: Array, room: Array, soft: Array, floor: float) -> Levels:
    """For each row x, minimise `t >= floor` subject to `free x + push v <= room + soft t`."""
    n = free.shape[1]
    m = push.shape[1]
    box = np.vstack([-np.eye(m + 1), np.eye(m, m + 1)])
    rows = np.vstack([np.c_[np.zeros((len(box), n)), box], np.c_[free, push, -soft]])
    room = np.r_[np.full(m, _FAR), -floor, np.full(m, _FAR), room]
    parts = [_solved(X[part], rows, room) for part in chunks(len(X), len(rows), 400_000)]
    return Levels(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _solved(X: Array, rows: Array, room: Array) -> tuple[Array, Array, Array, Array]:
    count, n = X.shape
    size = rows.shape[1] - n
    cost = np.r_[1e-13 * np.sqrt(np.arange(2, size + 1)), 1.0]  # a trace on v breaks the ties
    basis = np.tile(np.arange(size), (count, 1))
    live = np.arange(count)
    points = np.c_[X, np.zeros((count, size))]
    prices = np.zeros((count, size))
    whole = np.c_[rows, -room].T.copy()
    for _ in range(40 * size + 40):
        check_time()
        try:
            inverse = np.linalg.inv(rows[basis[live], n:])
        except np.linalg.LinAlgError:
            raise NumericalError("a small linear program met a singular basis") from None
        points[live, n:] = applied(inverse, room[basis[live]] - applied(rows[basis[live], :n], X[live]))
        prices[live] = (-cost @ inverse).clip(0)
        excess = np.c_[points[live], np.ones(len(live))] @ whole
        entering = excess.argmax(axis=1)
        shares = np.einsum("si,sij->sj", rows[entering, n:], inverse)
        usable = shares > 1e-10 * np.abs(shares).max(axis=1, keepdims=True)
        moving = (excess[np.arange(len(live)), entering] > 1e-12) & usable.any(axis=1)
        leaving = np.where(usable, prices[live] / np.where(usable, shares, 1), np.inf).argmin(axis=1)
        live = live[moving]
        if not len(live):
            break
        before = basis[live]
        basis[live, leaving[moving]] = entering[moving]
    else:
        basis[live] = before  # the one that the prices belong to
    slope = np.einsum("si,sij->sj", prices, rows[basis, :n])
    return points[:, -1], points[:, n:-1], slope, (prices * room[basis]).sum(axis=1)
