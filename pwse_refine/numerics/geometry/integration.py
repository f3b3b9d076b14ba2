"""Exact integrals of piecewise quadratics over polytopes."""

from __future__ import annotations

import math

import numpy as np

from pwse_refine.check.errors import check_time
from pwse_refine.check.proofs.piecewise.cones import halved
from pwse_refine.numerics.arrays import Array, outer
from pwse_refine.numerics.geometry.fan import Fan
from pwse_refine.numerics.geometry.overlay import Overlay

_SIMPLICES_AT_ONCE = 20_000
_ON_WALL = 1e-12


def simplex_moments(corners: Array) -> Array:
    """The integral of `y y'` over each simplex that has the origin and these n corners."""
    n = corners.shape[-1]
    total = corners.sum(axis=-2)
    second = corners.swapaxes(-1, -2) @ corners + outer(total, total)
    return np.asarray(np.abs(np.linalg.det(corners))[..., None, None] / math.factorial(n + 2) * second)


def cell_moments(fan: Fan, domain: Array) -> Array:
    """The integral of `y y'` over each cell's part of a polytope.

    `domain` holds simplices from the origin, as (simplex, corner, coordinate), that fill the polytope.
    """
    n = fan.n
    simplex, cell = Overlay(domain.reshape(-1, n), fan).pairs(np.arange(domain.size // n).reshape(-1, n))
    moments = np.zeros((len(fan.cells), n, n))
    pending = [(domain[simplex], cell)]
    while pending:
        check_time()
        corners, cell = pending.pop()
        if len(cell) > _SIMPLICES_AT_ONCE:
            pending += [(corners[k::2], cell[k::2]) for k in (0, 1)]
            continue
        side = fan.H[cell] @ corners.transpose(0, 2, 1)
        side[np.abs(side) < _ON_WALL * np.abs(side).max(axis=(1, 2), keepdims=True)] = 0
        alive = (side.max(axis=2) > 0).all(axis=1)
        crossing = side.min(axis=2) < 0
        done = alive & ~crossing.any(axis=1)
        cut = np.flatnonzero(alive & crossing.any(axis=1))
        np.add.at(moments, cell[done], simplex_moments(corners[done]))
        if len(cut):
            pending.append((halved(corners[cut], side[cut, crossing[cut].argmax(axis=1)]), np.tile(cell[cut], 2)))
    return moments
