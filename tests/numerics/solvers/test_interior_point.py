"""The batched interior-point loop and its linear algebra, against LAPACK and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pwse_refine.methods.hull.steering import steered
from pwse_refine.numerics.solvers.stacks import inverse_roots, lowest_eigenvalues
from pwse_refine.numerics.solvers.tridiagonal import tridiagonal_solver

SEEDS = st.integers(0, 10**6)


@given(SEEDS, st.integers(1, 7))
def test_inverse_roots_are_those_of_lapack(seed, n):
    factors = np.random.default_rng(seed).standard_normal((3, 4, n, n + 2))
    M = factors @ factors.mT
    assert inverse_roots(M) == pytest.approx(np.linalg.inv(np.linalg.cholesky(M)), rel=1e-7, abs=1e-9)


def test_a_matrix_that_is_not_definite_spoils_only_its_own_root():
    with np.errstate(invalid="ignore"):
        spoilt, sound = inverse_roots(np.array([[[1.0, 2], [2, 1]], [[4, 0], [0, 1]]]))
    assert np.isnan(spoilt).any()
    assert sound.tolist() == [[0.5, 0], [0, 1]]


@given(SEEDS, st.integers(1, 7))
def test_the_lowest_eigenvalues_are_those_of_lapack(seed, n):
    M = np.random.default_rng(seed).standard_normal((3, 20, n, n))
    M = M + M.mT
    ceilings = np.array([0.0, -3.0, -100.0])
    expected = np.minimum(np.linalg.eigvalsh(M).min(axis=(1, 2)), ceilings)
    assert lowest_eigenvalues(M, ceilings) == pytest.approx(expected)


@given(SEEDS, st.integers(1, 4), st.booleans())
def test_a_block_tridiagonal_system_is_solved_as_a_dense_one(seed, length, is_rough):
    rng = np.random.default_rng(seed)
    blocks = rng.standard_normal((length, 5, 5))
    blocks = blocks + blocks.mT + 30 * np.eye(5)
    couplings, right = rng.standard_normal((length, 3, 5)), rng.standard_normal((length, 5))
    whole = np.zeros((length, 5, length, 5))
    for k in range(length):
        whole[k, :, k] = blocks[k]
        if k:
            whole[k, :3, k - 1], whole[k - 1, :, k, :3] = couplings[k - 1], couplings[k - 1].T
    expected = np.linalg.solve(whole.reshape(5 * length, -1), right.ravel())
    solved = tridiagonal_solver(blocks, couplings, is_rough)(right)
    assert solved.ravel() == pytest.approx(expected, abs=1e-6 if is_rough else 1e-13)
    assert np.isnan(tridiagonal_solver(-blocks, couplings, is_rough)(right)).all()


def test_each_program_of_a_batch_gets_what_it_would_alone():
    """Mixtures of the ellipses with half-axes (2, 1) and (1, 2) hold the discs up to a squared radius of 2.5."""
    quadrics = np.array([np.diag([4.0, 1, -1]), np.diag([1.0, 4, -1])])
    images = np.array([np.diag([square, square, -1.0]) for square in (0.5, 2.49, 2.51, np.nan, 9)])
    guesses = np.tile([0, 1], (len(images), 1))
    together = steered(images, quadrics, guesses, 1e-6)
    assert together.is_held.tolist() == [True, True, False, False, False]
    for image, guess, weights in zip(images, guesses, together.weights, strict=True):
        assert steered(image, quadrics, guess, 1e-6).weights.tolist() == weights.tolist()
