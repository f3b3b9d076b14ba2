"""Linear algebra on stacks of small symmetric matrices, for which calls of LAPACK cost more than the work."""

from __future__ import annotations

import numpy as np

from pwse_refine.numerics.arrays import Array


def inverse_roots(M: Array) -> Array:
    """The inverse of each Cholesky factor, so that `R M R'` is the identity. It has NaN where M is not definite."""
    n = M.shape[-1]
    # Gaussian elimination in place, with the stack as the innermost axis.
    rows = M.reshape(-1, n, n).transpose(1, 2, 0).copy()
    pivots = np.empty(rows.shape[1:])
    for j in range(n):
        pivots[j] = rows[j, j]
        factors = rows[j + 1 :, j] / pivots[j]
        rows[j + 1 :] -= factors[:, None] * rows[j]
        np.negative(factors, out=rows[j + 1 :, j])
    unit_lower = rows.transpose(2, 0, 1) * np.tri(n, k=-1) + np.eye(n)
    return np.ascontiguousarray(unit_lower / np.sqrt(pivots.T)[..., None]).reshape(M.shape)


def lowest_eigenvalues(M: Array, ceilings: Array, is_rough: bool = False) -> Array:
    """For each row of a table of matrices, the least of their eigenvalues and its ceiling.

    A bound from the traces (Wolkowicz and Styan, 1980) picks the likeliest matrix. A rough answer looks no further.
    Otherwise that bound and a factorisation rule out nearly all the others.
    """
    n = M.shape[-1]
    flat = M.reshape(*M.shape[:2], n * n)
    diagonals = flat[..., :: n + 1]
    means = diagonals.sum(axis=2) / n
    variances = np.vecdot(flat, flat) / n - means * means
    floors = means - np.sqrt((n - 1) * variances.clip(0))
    least_entries = diagonals.min(axis=2)
    lowest = np.minimum(ceilings, least_entries.min(axis=1))
    lowest[~np.isfinite(floors).all(axis=1)] = np.nan
    rows = np.flatnonzero(floors.min(axis=1) < lowest)
    likeliest = (floors + 3 * least_entries)[rows].argmin(axis=1)
    lowest[rows] = np.minimum(lowest[rows], np.linalg.eigvalsh(M[rows, likeliest])[:, 0])
    if is_rough:
        return np.asarray(lowest)
    floors[rows, likeliest] = np.inf
    rows, columns = np.nonzero(floors < lowest[:, None])
    if len(rows):
        is_lower = ~are_definite(M[rows, columns] - lowest[rows, None, None] * np.eye(n))
        np.minimum.at(lowest, rows[is_lower], np.linalg.eigvalsh(M[rows[is_lower], columns[is_lower]])[:, 0])
    return np.asarray(lowest)


def are_definite(M: Array) -> Array:
    rows = M.transpose(1, 2, 0).copy()
    for j in range(len(rows) - 1):
        rows[j + 1 :, j + 1 :] -= (rows[j + 1 :, j] / rows[j, j])[:, None] * rows[j, j + 1 :]
    return np.asarray((rows.diagonal() > 0).all(axis=1))


def symmetric_part(M: Array) -> Array:
    return np.asarray((M + M.mT) / 2)
