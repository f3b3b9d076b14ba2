"""An exact test of copositivity, for small matrices."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from pwse_refine.arrays import Array, forms


def lowest_points(S: Array) -> tuple[Array, Array]:
    """For each matrix, the least `w'Sw` on the unit simplex and its w, if that is negative; otherwise zero.

    The least value is taken at a corner, or inside a face F where `S_F w` is constant. A singular face
    can be skipped, because the same value is then taken on its boundary.
    """
    k = S.shape[1]
    diagonal = S.diagonal(axis1=1, axis2=2)
    values, points = np.minimum(diagonal.min(axis=1), 0), np.eye(k)[diagonal.argmin(axis=1)]
    negative = (S < 0) @ (1 << np.arange(k))
    for face in (list(f) for size in range(2, k + 1) for f in combinations(range(k), size)):
        # Where `S_F w < 0` with `w > 0`, each row of `S_F` has a negative entry.
        rows = np.flatnonzero((negative[:, face] & sum(1 << slot for slot in face)).all(axis=1))
        block = S[rows][:, face][:, :, face]
        block /= np.abs(block).max(axis=(1, 2), keepdims=True)
        regular = np.linalg.det(block) != 0
        rows, block = rows[regular], block[regular]
        w = np.zeros((len(rows), k))
        w[:, face] = np.linalg.solve(block, -np.ones((len(rows), len(face), 1)))[..., 0].clip(0)
        w /= w.sum(axis=1, keepdims=True).clip(1e-300)
        value = forms(S[rows], w)
        lower = value < values[rows]
        values[rows[lower]], points[rows[lower]] = value[lower], w[lower]
    return values, points
