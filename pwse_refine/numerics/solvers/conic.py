"""A cone program in Clarabel's form, built from whole batches of constraints at a time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from pwse_refine.numerics.arrays import Array

Term = tuple[Array, Array]  # unknowns and their coefficients; the last axis is summed


@dataclass(frozen=True, eq=False)
class Block:
    """`constant + matrix x` lies in a product of cones of one kind and size."""

    kind: str  # "zero", "nonnegative", "semidefinite" or "exponential"
    size: int
    matrix: Any
    constant: Array

    @staticmethod
    def zero(*matrices: Any) -> Block:
        matrix = sp.vstack(matrices)
        return Block("zero", matrix.shape[0], matrix, np.zeros(matrix.shape[0]))


@dataclass(frozen=True, eq=False)
class ConicOptimum:
    x: Array
    duals: list[Array]  # one for each block


def sparse_rows(width: int, height: int, *terms: Term) -> Any:
    """A matrix whose row r sums `coefficients[r, k]` into the columns `unknowns[r, k]`."""
    pairs = [np.broadcast_arrays(unknowns, coefficients) for unknowns, coefficients in terms]
    columns = np.hstack([unknowns.reshape(height, unknowns.shape[-1]) for unknowns, _ in pairs])
    entries = np.hstack([values.reshape(height, values.shape[-1]) for _, values in pairs])
    matrix = sp.csr_matrix(
        (entries.ravel(), columns.ravel(), np.arange(height + 1) * columns.shape[1]), (height, width)
    )
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def block_diagonal(blocks: Array) -> Any:
    """The sparse matrix with these equally large blocks on its diagonal."""
    count, height, width = blocks.shape
    return sp.bsr_matrix((blocks, np.arange(count), np.arange(count + 1)), (count * height, count * width)).tocsr()


def nonnegative(matrix: Any, constant: Array) -> Block:
    return Block("nonnegative", len(constant), sp.csr_matrix(matrix), constant)


def packed(M: Array) -> Array:
    """Clarabel's vector for the symmetric part of M: a triangle, with off-diagonal entries times sqrt(2)."""
    i, j = np.tril_indices(M.shape[-1])
    return np.asarray((M[..., i, j] + M[..., j, i]) * np.where(i == j, 0.5, np.sqrt(0.5)))
