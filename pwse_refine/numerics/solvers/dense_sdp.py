"""An interior-point method for the fan programs, which have few unknowns and ten times as many constraints.

Clarabel factors a sparse system with a row for each constraint. Here they are all eliminated, and what is left is one
dense Cholesky factorisation in each step. It is Mehrotra's method, with the direction of Helmberg, Kojima and Monteiro.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf, get_lapack_funcs, spotrf

from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.deadline import check_time
from pwse_refine.numerics.solvers.conic import Block, ConicOptimum, packed

_UNKNOWNS = range(80, 4500)  # Clarabel is faster on fewer, and needs less memory on more
_MOST_PAIRS = 30_000_000
_MOST_STEPS = 60
_FRACTION = 0.97  # of the way to the boundary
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
    program = _Program(P, q, M, np.concatenate([block.constant for block in linear]), others[0])
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            found = program.solved(tolerance)
    except (np.linalg.LinAlgError, FloatingPointError):
        return None
    if found is None:
        return None
    x, z, Z = found
    duals = iter(np.split(z, np.cumsum([len(block.constant) for block in linear])[:-1]))
    return ConicOptimum(x, [next(duals) if block.kind == "nonnegative" else packed(Z).ravel() for block in blocks])


class _Program:
    """`s = c + Mx >= 0`, and each `S = C + factor * x[index]` is semidefinite. Their duals are z and Z."""

    def __init__(self, P: Any, q: Array, M: Any, c: Array, cones: Block) -> None:
        M.sum_duplicates()
        self.P = sp.csr_matrix(P)
        self.q = q
        self.M = M
        self.MT = M.T.tocsr()
        self.c = c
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
        self.C = (cones.constant.reshape(-1, len(i)) * scale)[:, slot]
        factor = factor * np.where(i == j, np.sqrt(0.5), np.sqrt(2))
        self.weights = factor[:, :, None] * factor[:, None] / 2
        self.places = (index[:, :, None] * len(q) + index[:, None]).ravel()
        quadratic = self.P.tocoo()
        self.P_places = quadratic.row.astype(np.intp) * len(q) + quadratic.col
        self.P_values = quadratic.data

    def pulled(self, z: Array, Z: Array) -> Array:
        return np.asarray(self.MT @ z + np.bincount(self.index.ravel(), (self.factor * Z).ravel(), len(self.q)))

    def factored(self, ratios: Array, inverse: Array, Z: Array, is_rough: bool) -> Array:
        """The Cholesky factor of the matrix that is left once the slacks and duals are eliminated."""
        i = self.i
        j = self.j
        count = len(self.q)
        flat = self.pairs @ ratios[self.pair_rows]
        both = (
            inverse[:, a[:, None], b] * Z[:, c[:, None], d] for a, c in ((i, j), (j, i)) for b, d in ((i, j), (j, i))
        )
        np.add.at(flat, self.places, (sum(both) * self.weights).ravel())
        flat[self.P_places] += self.P_values
        flat[:: count + 1] *= 1 + 1e-14
        for potrf in (spotrf, dpotrf) if is_rough else (dpotrf,):
            factor, failure = potrf(flat.reshape(count, count).T, lower=True, clean=False, overwrite_a=True)
            if not failure:
                return np.asarray(factor)
        raise np.linalg.LinAlgError

    def solved(self, tolerance: float) -> tuple[Array, Array, Array] | None:
        eye = np.broadcast_to(np.eye(self.C.shape[1]), self.C.shape)
        degree = len(self.c) + self.C[:, 0].size
        x = np.zeros(len(self.q))
        s = np.ones(len(self.c))
        S = eye
        z = 10 / degree * s
        Z = 10 / degree * eye
        for _ in range(_MOST_STEPS):
            check_time()
            off = self.c + self.M @ x - s
            OFF = self.C + self.factor * x[self.index] - S
            gradient = self.P @ x + self.q
            gap = float(s @ z + np.vdot(S, Z))
            errors = 10 * np.abs(off).max(), 10 * np.abs(OFF).max(), np.abs(gradient - self.pulled(z, Z)).max()
            if max(*errors, gap / max(1, abs(x @ (gradient + self.q)) / 2)) < tolerance:
                return x, z, Z
            roots = np.linalg.inv(np.linalg.cholesky(np.concatenate([S, Z])))
            inverse = roots[: len(S)].transpose(0, 2, 1) @ roots[: len(S)]
            factor = self.factored(z / s, inverse, Z, gap > _ROUGH)
            aim = np.zeros(len(s))
            AIM = np.zeros(S.shape)
            potrs = get_lapack_funcs("potrs", (factor,))
            for is_predictor in (True, False):
                pull = self.pulled((aim - z * off) / s, inverse @ (AIM - OFF @ Z))
                dx = potrs(factor, pull - gradient, lower=True)[0].astype(float)
                ds = off + self.M @ dx
                dS = OFF + self.factor * dx[self.index]
                dz = (aim - z * ds) / s - z
                dZ = inverse @ (AIM - dS @ Z)
                dZ = (dZ + dZ.transpose(0, 2, 1)) / 2 - Z
                primal = _step(ds / s, roots[: len(S)], dS)
                dual = _step(dz / z, roots[len(S) :], dZ)
                if is_predictor:
                    left = ((s + primal * ds) @ (z + dual * dz) + np.vdot(S + primal * dS, Z + dual * dZ)) / gap
                    centre = left**3 * gap / degree
                    aim = centre - ds * dz
                    AIM = centre * eye - dS @ dZ
            x = x + primal * dx
            s = s + primal * ds
            S = S + primal * dS
            z = z + dual * dz
            Z = Z + dual * dZ
        return None


def _step(changes: Array, roots: Array, change: Array) -> float:
    """The longest step, up to 1, that stays well inside. Gershgorin's discs spare most matrices their eigenvalues."""
    relative = roots @ change @ roots.transpose(0, 2, 1)
    diagonal = relative.diagonal(axis1=1, axis2=2)
    lowest = min(changes.min(), diagonal.min(), -_FRACTION)
    doubtful = (diagonal + np.abs(diagonal) - np.abs(relative).sum(axis=2) < lowest).any(axis=1)
    return float(-_FRACTION / np.linalg.eigvalsh(relative[doubtful]).min(initial=lowest))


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
