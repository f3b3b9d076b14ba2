"""Definite systems that are block tridiagonal. A block meets only the first unknowns of the next.

`couplings[k]` has a row for each of those unknowns of block k + 1, and a column for each unknown of block k.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from pwse_refine.numerics.arrays import Array

Solver = Callable[[Array], Array]  # for a right side with a row for each block


def tridiagonal_solver(blocks: Array, couplings: Array, is_rough: bool) -> Solver:
    """It gives NaN if the matrix is singular. A rough one tries single precision first, which takes half the time."""
    for precision in (np.float32, np.float64) if is_rough else (np.float64,):
        if solver := _factored(blocks, couplings, precision):
            return solver
    return lambda right: right * np.nan


def _factored(blocks: Array, couplings: Array, precision: type) -> Solver | None:
    # Each is factored in place, and LAPACK reads its transpose.
    roots: Array = blocks.astype(precision).mT
    links: Array = couplings.astype(precision).mT
    coupled = couplings.shape[1]
    potrf = get_lapack_funcs("potrf", (roots,))
    trsm, trsv = get_blas_funcs(("trsm", "trsv"), (roots,))
    for k, (root, link) in enumerate(zip(roots, links, strict=True)):
        if potrf(root, lower=True, clean=False, overwrite_a=True)[1]:
            return None
        if k + 1 < len(roots):
            trsm(1.0, root, link, lower=True, overwrite_b=True)
            roots[k + 1].T[:coupled, :coupled] -= link.T @ link

    def solve(right: Array) -> Array:
        x: Array = right.astype(precision)
        for k, root in enumerate(roots):
            if k:
                x[k, :coupled] -= x[k - 1] @ links[k - 1]
            x[k] = trsv(root, x[k], lower=True)
        for k, root in reversed(list(enumerate(roots))):
            if k + 1 < len(roots):
                x[k] -= links[k] @ x[k + 1, :coupled]
            x[k] = trsv(root, x[k], lower=True, trans=True)
        return x

    return solve
