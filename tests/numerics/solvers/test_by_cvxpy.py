"""Remeshing and `mine` read the duals, so every solver must give Clarabel's."""

import numpy as np
import pytest
import scipy.sparse as sp

from pwse_refine.numerics.solvers.by_cvxpy import minimise_with_cvxpy
from pwse_refine.numerics.solvers.conic import Block, nonnegative, packed
from pwse_refine.numerics.solvers.minimise import _clarabel

UNKNOWNS = 30


def program(seed):
    """Zero is feasible, and the cost pulls far away from it. With more unknowns than rows, the duals are unique."""
    rng = np.random.default_rng(seed)

    def block(kind, size, constant):
        return Block(kind, size, sp.csr_matrix(rng.standard_normal((len(constant), UNKNOWNS))), np.array(constant))

    blocks = [
        block("semidefinite", 3, np.tile(packed(np.eye(3)), 2)),
        block("zero", 2, np.zeros(2)),
        nonnegative(np.zeros((0, UNKNOWNS)), np.zeros(0)),
        block("exponential", 3, [0.0, 1.0, 2.0] * 2),
        block("nonnegative", 4, np.ones(4)),
        block("semidefinite", 1, np.ones(2)),
        block("exponential", 3, [0.0, 1.0, 2.0]),
    ]
    pull = sum(own.matrix.T @ (own.constant + 1) for own in blocks)
    return sp.eye(UNKNOWNS, format="csc"), pull, blocks


@pytest.mark.parametrize("solver", ["scs", "clarabel"])
@pytest.mark.parametrize("seed", range(3))
def test_the_duals_are_those_of_clarabel(solver, seed):
    P, q, blocks = program(seed)
    expected = _clarabel(P, q, blocks, 1e-10)
    found = minimise_with_cvxpy(P, q, blocks, solver)
    binding = {block.kind for block, dual in zip(blocks, expected.duals, strict=True) if (np.abs(dual) > 0.01).any()}
    assert binding == {"zero", "nonnegative", "semidefinite", "exponential"}
    for dual, own in zip(expected.duals, found.duals, strict=True):
        assert own == pytest.approx(dual, abs=1e-4)
