"""Sufficient conditions for `y'Sy >= 0` on the cone `{y : Hy >= 0}`, as cvxpy constraints."""

from __future__ import annotations

from itertools import combinations_with_replacement
from typing import Any

import cvxpy as cp
import numpy as np

from pwse_refine.numerics.arrays import Array, distinct_rows


def copositive(S: Any, H: Array, level: int = 0) -> list[Any]:
    """Level 0 is the paper's multipliers. Level 1 is the next of Parrilo's hierarchy."""
    S = (S + S.T) / 2
    if len(H) < 2:  # a half-space holds y or -y
        return [S >> 0]
    return _multipliers(S, H) if level == 0 else _parrilo(S, H)


def _multipliers(S: Any, H: Array) -> list[Any]:
    """`S - sum m_kl (a_k a_l' + a_l a_k')` is semidefinite for some `m >= 0`."""
    first, second = np.triu_indices(len(H), 1)
    products = H[first, :, None] * H[second, None]
    m = cp.Variable(len(first), nonneg=True)
    terms = (products + products.transpose(0, 2, 1)).reshape(len(first), -1)
    return [S - cp.reshape(terms.T @ m, S.shape, order="C") >> 0]


def _parrilo(S: Any, H: Array) -> list[Any]:
    """`(sum a_k'y) y'Sy = sum (a_k'y) y'P_k y + sum m_jkl (a_j'y)(a_k'y)(a_l'y)`, for `P_k >> 0`, `m >= 0`."""
    count, n = H.shape
    triples = np.array(list(combinations_with_replacement(range(count), 3)))
    cubes = np.einsum("ti,tj,tk->ijkt", *H[triples.T]).reshape(n**3, -1)
    m = cp.Variable(len(triples), nonneg=True)
    P = [cp.Variable((n, n), PSD=True) for _ in H]
    monomial = distinct_rows(np.sort(np.indices((n, n, n)).reshape(3, -1).T, axis=1))[1]
    collect = (monomial == np.arange(monomial.max() + 1)[:, None]).astype(float)
    left = sum(
        (collect @ np.kron(a[:, None], np.eye(n * n))) @ cp.vec(S - P_k, order="C") for a, P_k in zip(H, P, strict=True)
    )
    return [left == (collect @ cubes) @ m]
