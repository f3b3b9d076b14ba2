"""A cone program in Clarabel's form, built from whole batches of constraints at a time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from pwse_refine.arrays import Array
from pwse_refine.deadline import check_time, time_is_up
from pwse_refine.errors import NumericalError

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
class Optimum:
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


def nonnegative(matrix: Any, constant: Array) -> Block:
    return Block("nonnegative", len(constant), sp.csr_matrix(matrix), constant)


def packed(M: Array) -> Array:
    """Clarabel's vector for the symmetric part of M: a triangle, with off-diagonal entries times sqrt(2)."""
    i, j = np.tril_indices(M.shape[-1])
    return np.asarray((M[..., i, j] + M[..., j, i]) * np.where(i == j, 0.5, np.sqrt(0.5)))


def minimise(P: Any, q: Array, blocks: list[Block], solver: str = "clarabel", tolerance: float = 1e-8) -> Optimum:
    """Minimise `x'Px / 2 + q.x`. The status is ignored on purpose: only the verifier decides."""
    check_time()
    if solver == "clarabel":
        found = _clarabel(P, q, blocks, tolerance)
    else:
        from pwse_refine.sdp.solvers import minimise_with_cvxpy

        found = minimise_with_cvxpy(P, q, blocks, solver)
    check_time()
    if not np.isfinite(found.x).all():
        raise NumericalError("the solver returned no point")
    return found


def _clarabel(P: Any, q: Array, blocks: list[Block], tolerance: float) -> Optimum:
    cones: list[Any] = []
    for block in blocks:
        if block.kind == "semidefinite":
            cones += [clarabel.PSDTriangleConeT(block.size)] * (2 * len(block.constant) // (block.size**2 + block.size))
        elif block.kind == "exponential":
            cones += [clarabel.ExponentialConeT()] * (len(block.constant) // 3)
        elif block.size:
            cones.append((clarabel.ZeroConeT if block.kind == "zero" else clarabel.NonnegativeConeT)(block.size))
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.chordal_decomposition_enable = False
    settings.max_threads, settings.max_iter = 1, 100
    settings.iterative_refinement_enable = tolerance < 1e-5
    settings.tol_feas = tolerance / 10
    settings.tol_gap_abs = settings.tol_gap_rel = tolerance
    A, b = -sp.vstack([block.matrix for block in blocks]).tocsc(), np.concatenate([block.constant for block in blocks])
    try:
        program = clarabel.DefaultSolver(sp.triu(P, format="csc"), q, A, b, cones, settings)
        program.set_termination_callback(lambda _: time_is_up())
        result = program.solve()
    except BaseException as error:  # a Rust panic is not an Exception
        if type(error).__name__ != "PanicException":
            raise
        raise NumericalError(f"Clarabel panicked: {error}") from None
    ends = np.cumsum([len(block.constant) for block in blocks])
    return Optimum(np.array(result.x), np.split(np.array(result.z), ends[:-1]))
