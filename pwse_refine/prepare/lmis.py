"""Parts of the inequalities for invariant ellipsoids. A matrix is given by its derivative in each unknown."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.solvers.conic import Block, nonnegative, packed

_LEAST_ROOM = 1e-6  # a row with less is not scaled by it
_MOST_ROOM = 1e4


def unknown_matrices(shapes: Sequence[tuple[int, int]], triangles: Sequence[int]) -> list[Array]:
    """For each matrix, its derivative in every unknown: an array of (unknown, row, column)."""
    masks = [np.tri(*shape, dtype=bool) if k in triangles else np.ones(shape, bool) for k, shape in enumerate(shapes)]
    ends = np.cumsum([mask.sum() for mask in masks])
    matrices = []
    for mask, end in zip(masks, ends, strict=True):
        matrices.append(np.zeros((ends[-1], *mask.shape)))
        matrices[-1][np.arange(end - mask.sum(), end), *np.nonzero(mask)] = 1
    return matrices


def symmetric(lower: Array) -> Array:
    return np.asarray(np.maximum(lower, lower.swapaxes(1, 2)))


def lmi(top: Array, below: Array, corner: Array) -> Block:
    matrix = np.block([[top, below.swapaxes(1, 2)], [below, corner]])
    rows = sp.csr_matrix(packed(matrix).T)
    return Block("semidefinite", matrix.shape[1], rows, np.zeros(rows.shape[0]))


def within(H: Array, room: Array, shape: Array, shift: Array) -> Block:
    """`h' shape h <= room^2 - 2 room shift` for each row h. The shift's unknowns follow the shape's.

    The right side is the tangent of the squared room. It lies below that, so every move of the centre is feasible.
    """
    room = room.clip(0, _MOST_ROOM)
    scale = np.where(room > _LEAST_ROOM, room, 1.0) ** -2
    rows = np.hstack([np.einsum("ri,xij,rj->rx", H, shape, H, optimize=True), 2 * room[:, None] * shift])
    return nonnegative(-rows * scale[:, None], room**2 * scale)


def log_determinant(Q: Array, L: Array, logs: Array) -> list[Block]:
    """With L triangular, these hold the sum of `logs` below `log det Q`."""
    width, n, _ = Q.shape
    rows = np.stack([logs[:, :, 0], np.zeros((width, n)), L.diagonal(axis1=1, axis2=2)], axis=2)
    cones = Block("exponential", 3, sp.csr_matrix(rows.reshape(width, -1).T), np.tile([0.0, 1.0, 0.0], n))
    return [lmi(Q, L.swapaxes(1, 2), L * np.eye(n)), cones]
