"""The fan programs, for `interior_point.py`. They have few unknowns, and ten times as many constraints.

Clarabel factors a sparse system with a row for each constraint. Here they are all eliminated, and what is left is one
dense Cholesky factorisation in each step.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf, get_lapack_funcs, spotrf

from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.solvers.conic import Block, ConicOptimum, packed
from pwse_refine.numerics.solvers.interior_point import Batch, Cones, NewtonSolver, solve_batch

_UNKNOWNS = range(80, 4500)  # Clarabel is faster on fewer, and needs less memory on more
_MOST_PAIRS = 30_000_000
_ROUGH = 5e-3  # above this gap, single precision gives as good a direction in half the time


def minimise_densely(P: Any, q: Array, blocks: list[Block], tolerance: float) -> ConicOptimum | None:
    """None if the program is not of that shape, or the method does not reach the tolerance."""
    linear = [block for block in blocks if block.kind == "nonnegative"]
    others = [block for block in blocks if block.kind != "nonnegative"]
    if not linear or [block.kind for block in others] != ["semidefinite"] or len(q) not in _UNKNOWNS:
        return None
    M = sp.vstack([block.matrix for block in linear], format="csr")
    entries = sp.csr_matrix(others[0].matrix)
    if (np.diff(entries.indptr) != 1).any() or np.square(np.diff(M.indptr), dtype=float).sum() > 2 * _MOST_PAIRS:
        return None
    program = _DenseProgram(P, q, M, np.concatenate([block.constant for block in linear]), others[0])
    solutions = solve_batch(program, gap=tolerance, residual=tolerance / 10)
    if not solutions.has_converged[0]:
        return None
    x, z, Z = (part[0] for part in (solutions.x, *solutions.duals))
    duals = iter(np.split(z, np.cumsum([len(block.constant) for block in linear])[:-1]))
    return ConicOptimum(x, [next(duals) if block.kind == "nonnegative" else packed(Z).ravel() for block in blocks])


class _DenseProgram(Batch):
    """A batch of one: `c + Mx >= 0`, and each `C + factor * x[index]` is semidefinite."""

    def __init__(self, P: Any, q: Array, M: Any, c: Array, cones: Block) -> None:
        M.sum_duplicates()
        self.P = sp.csr_matrix(P)
        self.costs = q[None]
        self.M = M
        self.MT = M.T.tocsr()
        self.pairs, self.pair_rows = _pairs(M)
        n = cones.size
        entries = sp.csr_matrix(cones.matrix)
        self.i, self.j = i, j = np.tril_indices(n)
        slot = np.zeros((n, n), int)
        scale = np.where(i == j, 1, np.sqrt(0.5))
        slot[i, j] = slot[j, i] = np.arange(len(i))
        index = entries.indices.reshape(-1, len(i)).astype(np.intp)
        factor = entries.data.reshape(-1, len(i)) * scale
        self.index = index[:, slot]
        self.factor = factor[:, slot]
        C = (cones.constant.reshape(-1, len(i)) * scale)[:, slot]
        self.constants = [c[None], C[None]]
        factor = factor * np.where(i == j, np.sqrt(0.5), np.sqrt(2))
        self.weights = factor[:, :, None] * factor[:, None] / 2
        self.places = (index[:, :, None] * len(q) + index[:, None]).ravel()
        quadratic = self.P.tocoo()
        self.P_places = quadratic.row.astype(np.intp) * len(q) + quadratic.col
        self.P_values = quadratic.data

    def apply(self, x: Array) -> Cones:
        return [(self.M @ x[0])[None], (self.factor * x[0][self.index])[None]]

    def adjoint(self, duals: Cones) -> Array:
        z, Z = (part[0] for part in duals)
        on_matrices = np.bincount(self.index.ravel(), (self.factor * Z).ravel(), self.costs.size)
        return np.asarray(self.MT @ z + on_matrices)[None]

    def gradient(self, x: Array) -> Array:
        return np.asarray(self.P @ x[0] + self.costs)

    def newton_solver(self, duals: Cones, inverses: Cones, gaps: Array) -> NewtonSolver:
        matrix = self._newton_matrix(duals[0][0] * inverses[0][0], inverses[1][0], duals[1][0])
        for potrf in (spotrf, dpotrf) if gaps[0] > _ROUGH else (dpotrf,):
            factor, failure = potrf(matrix.T, lower=True, clean=False, overwrite_a=True)
            if not failure:
                return partial(_solved, factor)
        return lambda right: right * np.nan

    def _newton_matrix(self, ratios: Array, inverse: Array, Z: Array) -> Array:
        """Its upper triangle."""
        count = self.costs.size
        flat = self.pairs @ ratios[self.pair_rows]
        orders = (self.i, self.j), (self.j, self.i)
        terms = (inverse[:, a[:, None], b] * Z[:, c[:, None], d] for a, c in orders for b, d in orders)
        np.add.at(flat, self.places, (sum(terms) * self.weights).ravel())
        flat[self.P_places] += self.P_values
        flat[:: count + 1] *= 1 + 1e-14
        return np.asarray(flat.reshape(count, count))


def _solved(factor: Array, right: Array) -> Array:
    potrs = get_lapack_funcs("potrs", (factor,))
    return np.asarray(potrs(factor, right[0], lower=True)[0], float)[None]


def _pairs(M: Any) -> tuple[Any, Array]:
    """A matrix that takes `d[rows]` to the upper triangle of `M' diag(d) M`, flattened; and those rows."""
    lengths = np.diff(M.indptr)
    count = M.shape[1]
    rows = np.argsort(lengths, kind="stable")
    ends = np.r_[0, np.cumsum(lengths[rows] * (lengths[rows] + 1) // 2)].astype(np.int32)
    places = np.empty(ends[-1], np.int32)
    values = np.empty(ends[-1])
    for length, first, many in zip(*np.unique(lengths[rows], return_index=True, return_counts=True), strict=True):
        at = M.indptr[rows[first : first + many], None] + np.arange(length)
        (a, b) = np.triu_indices(length)
        part = slice(ends[first], ends[first + many])
        columns = M.indices[at]
        entries = M.data[at]
        places[part] = ((columns * count).take(a, axis=1) + columns.take(b, axis=1)).ravel()
        values[part] = (entries.take(a, axis=1) * entries.take(b, axis=1)).ravel()
    return sp.csc_matrix((values, places, ends), (count * count, len(rows))), rows
