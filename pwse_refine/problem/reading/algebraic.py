"""The algebraic system `E x+ = C x` as `x+ = Ax + Bu` with a free input, exactly."""

from __future__ import annotations

import numpy as np

from pwse_refine.errors import InputError, NoSetError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact.rationals import null_space, rational, solution
from pwse_refine.problem.modes import Mode
from pwse_refine.problem.values import TINY


def algebraic_mode(E: Array, C: Array) -> Mode:
    """`Ax` is the shortest solution, and the columns of B span the null space of E."""
    n = E.shape[1]
    free = null_space(E)
    rank = n - len(free)
    if _numerical_rank(E) < rank:
        raise InputError(
            "system.E: its rank depends on the rounding of its entries; "
            "scale the equations to whole numbers, or write the system as A and B"
        )
    particular = solution(E, C)
    if particular is None:
        cause = ", or only up to the rounding of C" if _numerical_rank(np.c_[E, C]) == rank else ""
        raise NoSetError(f"system.E: the maximal set has no interior: E x+ = C x can be met only on a subspace{cause}")
    weights = solution(free @ free.T, free)
    assert weights is not None
    projection = rational(free.T @ weights)
    # The basis is orthonormal up to rounding. Projecting it puts it exactly in the null space.
    sizes = np.abs(np.c_[E, C]).max(axis=1, keepdims=True).clip(TINY)
    basis = np.linalg.svd(E / sizes)[2][rank:].T
    return Mode.of(particular - projection @ particular, projection @ rational(basis), np.zeros(n), np.zeros((n, 0)))


def _numerical_rank(M: Array) -> int:
    """In units where each row and column has size one, so that a small entry is not taken for rounding."""
    for axis in (1, 0):
        sizes = np.abs(M).max(axis=axis, keepdims=True)
        M = M / np.where(sizes > 0, sizes, 1)
    return int(np.linalg.matrix_rank(M))
