"""An enclosure's operations round nothing, so their ends are those of the true range."""

from fractions import Fraction

import numpy as np
import pytest
from by_fractions import as_mpq, ends, fractions, holds, random_fractions, range_of_matrix_products, range_of_products

from pwse_refine.check.arithmetic.enclosures import Enclosure

TINY = Fraction(1, 10**400)


def drawn(seed, shape, scale=1, width=1):
    rng = np.random.default_rng(seed)
    return Enclosure(as_mpq(scale * random_fractions(rng, shape)), as_mpq(width * abs(random_fractions(rng, shape))))


def assert_ends(enclosure, low, high):
    assert [end.tolist() for end in ends(enclosure)] == [low.tolist(), high.tolist()]


@pytest.mark.parametrize("seed", range(3))
def test_each_operation_gives_the_true_range(seed):
    a = drawn(seed, (3, 3))
    b = drawn(seed + 10, (3, 3))
    M = np.random.default_rng(seed).standard_normal((3, 3))
    (a_low, a_high), (b_low, b_high), exact = ends(a), ends(b), [fractions(M)]
    assert_ends(a + b, a_low + b_low, a_high + b_high)
    assert_ends(a - b, a_low - b_high, a_high - b_low)
    assert_ends(a + M, a_low + exact[0], a_high + exact[0])
    assert_ends(a * M, *range_of_products(ends(a), exact))
    assert_ends(a @ M, *range_of_matrix_products(ends(a), exact))
    assert_ends(M @ a, *range_of_matrix_products(exact, ends(a)))
    assert_ends(Enclosure.joined([a, M], axis=1)[1:], *(np.hstack([end, exact[0]])[1:] for end in ends(a)))
    assert fractions(a.size).tolist() == np.maximum(-a_low, a_high).tolist()


@pytest.mark.parametrize("scale", [0, TINY, 1])
@pytest.mark.parametrize("width", [0, TINY, Fraction(1, 10**60), 1])
def test_a_ball_and_a_shortened_enclosure_hold_all_that_it_does(scale, width):
    enclosure = drawn(0, 60, scale, width)
    assert holds(enclosure.ball(), *ends(enclosure))
    assert holds(enclosure.shortened(), *ends(enclosure))


def test_shortening_keeps_thirty_digits_and_all_of_an_exact_entry():
    enclosure = drawn(0, 60, width=Fraction(1, 10**60))
    short = enclosure.shortened()
    assert (fractions(short.rad) < 1e-30).all()
    assert (short.rad == 0).tolist() == (enclosure.rad == 0).tolist()
    assert all(entry.denominator.bit_count() == 1 for entry in fractions(short.mid[short.rad != 0]))


def test_a_float_is_zero_only_where_the_true_entry_is():
    enclosure = Enclosure(as_mpq([0, TINY, 0, 0, Fraction(1, 3)]), as_mpq([0, 0, TINY, Fraction(1, 4), 1]))
    assert enclosure.nearest_floats().tolist() == [0, 5e-324, 5e-324, 0.25, 1 / 3]
