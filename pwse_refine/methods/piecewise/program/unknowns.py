"""One unknown for each ray and each edge of a fan, which makes the support function continuous for free."""

from __future__ import annotations

from typing import Any

import numpy as np

from pwse_refine.numerics.arrays import Array, applied, outer
from pwse_refine.numerics.geometry.fan import Fan, mirror_rays, upper_half
from pwse_refine.numerics.solvers.conic import Term, sparse_rows
from pwse_refine.sets.fan_set import FanSet


class Unknowns:
    """`C[i] = x[index[i]]`. In a symmetric program mirror images share their unknowns."""

    def __init__(self, fan: Fan, symmetric: bool) -> None:
        self.fan = fan
        self.mirror = mirror_rays(fan) if symmetric else None
        count = len(fan.rays)
        a, b = np.broadcast_arrays(fan.cells[:, :, None], fan.cells[:, None, :])
        edge = np.minimum(a, b) * count + np.maximum(a, b)
        if self.mirror is not None:
            a = self.mirror[a]
            b = self.mirror[b]
            edge = np.minimum(edge, np.minimum(a, b) * count + np.maximum(a, b))
        edges, index = np.unique(edge, return_inverse=True)
        self.count = len(edges)
        self.index = index.reshape(edge.shape)

    def needed(self, directions: Array) -> Array:
        """Which of these directions need a constraint: all, or one of each mirror pair."""
        return np.ones(len(directions), bool) if self.mirror is None else upper_half(directions)

    def squares(self, Y: Array, factors: Array, cell: Array | None = None) -> Term:
        """`factors * h(Y)^2` as a linear term. `cell` names other forms than those of the cells that hold Y."""
        cell = self.fan.locate(Y)[0] if cell is None else cell
        w = applied(self.fan.H[cell], Y)
        w = np.where(np.abs(w) > 1e-12 * w.max(axis=1, keepdims=True), w, 0)  # directions on a face give sparse rows
        i, j = np.triu_indices(self.fan.n)
        return self.index[:, i, j][cell], outer(w, w)[:, i, j] * np.where(i == j, 1, 2) * factors[:, None]

    def square_rows(self, Y: Array, factors: Array) -> Any:
        return sparse_rows(self.count, len(Y), self.squares(Y, factors))

    def decode(self, x: Array) -> FanSet:
        return FanSet(self.fan, x[self.index])
