"""Exact linear algebra, against determinants and against trying every case."""

from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from by_fractions import as_mpq, determinant, fractions, inverse, random_fractions
from gmpy2 import mpq

from pwse_refine.check.arithmetic import rationals
from pwse_refine.check.arithmetic.rationals import rational, rounded
from pwse_refine.errors import InexactError
from pwse_refine.numerics.exact import nearest_point, null_space

HAIR = Fraction(1, 10**40)
seeds = pytest.mark.parametrize("seed", range(12))


def rank(M):
    """The size of the largest minor that is not zero."""
    sizes = range(min(M.shape), 0, -1)
    minors = (
        M[np.ix_(rows, columns)]
        for k in sizes
        for rows in combinations(range(M.shape[0]), k)
        for columns in combinations(range(M.shape[1]), k)
    )
    return next((len(minor) for minor in minors if determinant(minor)), 0)


def of_low_rank(rng, shape):
    """Half of them have one more rank, by a hair that no float would show."""
    inner = rng.integers(1, 3)
    M = random_fractions(rng, (shape[0], inner), 2) @ random_fractions(rng, (inner, shape[1]), 2)
    M[-1, -1] += HAIR * int(rng.integers(2))
    return M


@pytest.mark.parametrize("number", [0.1, -5e-324, 1.7e308, 2**53 + 1, 3**50], ids=str)
def test_nothing_is_lost_on_the_way_in(number):
    assert fractions(rational([number])).tolist() == [Fraction(number)]


def test_the_way_out_rounds_to_the_nearest():
    exact = np.r_[random_fractions(np.random.default_rng(0), 50), 1 + Fraction(1, 2**53) + HAIR]
    assert rounded(as_mpq(exact)).tolist() == [float(entry) for entry in exact]


@pytest.mark.parametrize("stray", [0.5, mpq(1, 3) * 0.5], ids=repr)
def test_a_rounded_number_among_rationals_is_refused(stray):
    with pytest.raises(InexactError):
        rational(np.array([mpq(1), stray], object))


@pytest.mark.parametrize("exact", [mpq(1, 3), mpq(5, 4)], ids=str)
def test_a_float_in_a_product_is_caught_even_if_the_result_is_a_double(exact):
    with pytest.raises(InexactError), rationals.rigorously():
        exact * 0.5


@seeds
def test_a_product_that_skips_zeros_is_the_plain_one(seed):
    rng = np.random.default_rng(seed)
    left = random_fractions(rng, (3, 4), 1)
    right = rng.standard_normal((4, 2)) * rng.integers(0, 2, (4, 2)) * [1e-320, 1e300]
    expected = left @ fractions(right)
    assert fractions(rationals.product(as_mpq(left), right)).tolist() == expected.tolist()
    assert fractions(rationals.product(as_mpq(left), right[:, 0])).tolist() == expected[:, 0].tolist()


@seeds
def test_the_null_space_is_whole(seed):
    M = of_low_rank(np.random.default_rng(seed), (3, 4))
    basis = fractions(null_space(as_mpq(M)))
    assert not (M @ basis.T).any()
    assert rank(basis) == len(basis) == 4 - rank(M)


@seeds
def test_a_solution_is_found_just_where_there_is_one(seed):
    both = of_low_rank(np.random.default_rng(seed), (3, 4))
    M, right = both[:, :3], both[:, 3:]
    X = rationals.solution(as_mpq(M), as_mpq(right))
    assert (X is not None) == (rank(M) == rank(both))
    assert X is None or (M @ fractions(X)).tolist() == right.tolist()


@seeds
@pytest.mark.parametrize("shift", [-HAIR, 0, HAIR], ids=["below", "on", "above"])
def test_a_matrix_is_semidefinite_just_if_no_principal_minor_is_negative(seed, shift):
    root = random_fractions(np.random.default_rng(seed), (3, 2), 1)
    M = root @ root.T + shift * fractions(np.eye(3))
    minors = [determinant(M[np.ix_(subset, subset)]) for k in (1, 2, 3) for subset in combinations(range(3), k)]
    factored = rationals.eliminated(as_mpq(M), as_mpq(np.eye(3)))
    assert (factored is not None) == (min(minors) >= 0)
    if factored is not None:
        diagonal, undone = map(fractions, factored)
        assert (undone @ M @ undone.T).tolist() == np.diag(diagonal).tolist()


def test_a_zero_on_the_diagonal_needs_a_row_of_zeros():
    assert rationals.eliminated(as_mpq([[0, HAIR], [HAIR, 1]]), as_mpq(np.eye(2))) is None


@pytest.mark.parametrize("seed", range(30))
def test_the_nearest_point_is_the_best_of_all_projections_on_faces(seed):
    rng = np.random.default_rng(seed)
    H = fractions(rng.integers(-2, 3, (6, 3)))
    h = fractions(rng.integers(-2, 2, 6)) - HAIR * fractions(rng.integers(0, 2, 6))
    start = random_fractions(rng, 3)
    points = [start]
    for rows in (list(subset) for k in (1, 2, 3) for subset in combinations(range(6), k)):
        if determinant(H[rows] @ H[rows].T):
            points.append(start - H[rows].T @ inverse(H[rows] @ H[rows].T) @ (H[rows] @ start - h[rows]))
    inside = [point.tolist() for point in points if (H @ point <= h).all()]
    expected = min(inside, key=lambda point: (point - start) @ (point - start), default=None)
    nearest = nearest_point(as_mpq(start), as_mpq(H), as_mpq(h))
    assert (nearest if nearest is None else fractions(nearest).tolist()) == expected


def test_a_point_that_is_outside_by_a_hair_is_moved():
    nearest = nearest_point(as_mpq([1 + HAIR, HAIR]), np.eye(2), np.array([1.0, 0.0]))
    assert fractions(nearest).tolist() == [1, 0]
