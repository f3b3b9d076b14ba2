"""The algebraic system `E x+ = C x` as `x+ = Ax + Bu` with a free input, exactly."""

from __future__ import annotations

import numpy as np

from pwse_refine.check.arithmetic.rationals import rational, solution
from pwse_refine.errors import InputError, NoSetError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact import null_space
from pwse_refine.problem.values import TINY


def solved_for_next_state(E: Array, C: Array) -> dict[str, Array]:
    """`Ax` is the shortest solution, and the columns of B span the null space of E."""
    free = null_space(E)
    rank = E.shape[1] - len(free)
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
    return {"A": particular - projection @ particular, "B": projection @ rational(basis)}


def _numerical_rank(M: Array) -> int:
    """In units where each row and column has size one, so that a small entry is not taken for rounding."""
    for axis in (1, 0):
        sizes = np.abs(M).max(axis=axis, keepdims=True)
        M = M / np.where(sizes > 0, sizes, 1)
    return int(np.linalg.matrix_rank(M))
