"""A ball holds the exact result for all operands within their balls. Each case needs one of the error terms."""

import operator
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from by_fractions import as_mpq, ends, fractions, holds, inverse, range_of_matrix_products, range_of_products
from gmpy2 import mpq
from scipy.linalg import hilbert

from pwse_refine.check.arithmetic.balls import EPS, ROUNDED_UP, Ball
from pwse_refine.errors import InexactError, NumericalError

LOST = 0.99 * 2.0**-53  # the most that vanishes when it is added to 1
SCALES = [1e-320, 1e-160, 1.0, 1e150]
WIDTHS = [0.0, 1e-17, 0.5, 1e20]  # of a radius, as a share of the scale


def drawn(seed, shape, scale=1.0, width=0.0):
    rng = np.random.default_rng(seed)
    return Ball(scale * rng.standard_normal(shape), scale * width * rng.random(shape))


def pairs(left, right, scales=SCALES):
    """Balls of these shapes, for each pair of scales and of widths that does not overflow."""
    for seed, (a, b, wide_a, wide_b) in enumerate(product(scales, scales, WIDTHS, WIDTHS)):
        if a * b * max(1, wide_a) * max(1, wide_b) < 1e305:
            yield drawn(2 * seed, left, a, wide_a), drawn(2 * seed + 1, right, b, wide_b)


def one_and_many_lost(count=4096):
    """Two equal columns. Whatever the order of a sum, the accumulator that has the 1 loses its other terms."""
    return np.tile(np.r_[1.0, np.full(count, LOST)][:, None], 2)


@pytest.mark.parametrize(("scale", "width"), list(product(SCALES, WIDTHS)))
def test_the_ends_and_the_size_are_rounded_outwards(scale, width):
    ball = drawn(0, 50, scale, width)
    low, high = ends(ball)
    assert (fractions(ball.lo) <= low).all()
    assert (fractions(ball.hi) >= high).all()
    assert (fractions(ball.size) >= np.maximum(-low, high)).all()


def test_sums_and_differences():
    for a, b in pairs(8, 8):
        assert holds(a + b, *(x + y for x, y in product(ends(a), ends(b))))
        assert holds(a - b, *(x - y for x, y in product(ends(a), ends(b))))


def test_products():
    for a, b in pairs(8, 8):
        assert holds(a * b, *range_of_products(ends(a), ends(b)))


@pytest.mark.parametrize(("top", "bottom"), [(1, 1), (1e-300, 1e30), (1e-300, 1e-300), (1e307, 1.7e308)])
@pytest.mark.parametrize(("wide_top", "wide_bottom"), list(product([0, 0.5], [0, 1e-17, 1e-9, 0.999])))
def test_quotients(top, bottom, wide_top, wide_bottom):
    """The last pair's reciprocal underflows."""
    a = drawn(0, 40, top, wide_top)
    mids = bottom * np.random.default_rng(1).uniform(0.5, 1, 40)
    b = Ball(mids, wide_bottom * mids)
    assert holds(a / b, *range_of_products(ends(a), [1 / end for end in ends(b)]))


@pytest.mark.parametrize("divisor", [Ball(1, 1), Ball(-1), Ball(0), Ball(np.nan)])
def test_a_divisor_must_be_clearly_positive(divisor):
    with pytest.raises(NumericalError):
        Ball(1) / divisor


def test_matrix_products():
    for a, b in pairs((2, 3), (3, 2)):
        assert holds(a @ b, *range_of_matrix_products(ends(a), ends(b)))


def test_products_of_stacks_and_with_a_plain_matrix():
    a = drawn(0, (2, 2, 3))
    b = drawn(1, (2, 3, 2), width=0.1)
    assert holds(a.mid @ b, *range_of_matrix_products(ends(a), ends(b)))


@pytest.mark.parametrize(("large", "small"), [(1, 1), (1e300, 1e-310), (1e-310, 1e300)])
def test_a_matrix_product_that_cancels(large, small):
    a, b = np.random.default_rng(0).uniform(1, 2, (2, 20))
    for k in range(len(a)):
        left = Ball(large * np.array([[a[k], b[k]]]))
        right = Ball(small * np.array([[b[k]], [-a[k]]]))
        assert holds(left @ right, fractions(left.mid) @ fractions(right.mid))


@pytest.mark.parametrize("part", ["mid", "rad"])
def test_a_long_sum_that_loses_its_small_terms(part):
    terms = one_and_many_lost()
    ball = Ball(terms) if part == "mid" else Ball(0 * terms, terms)
    ones = np.ones((1, len(terms)))
    exact = fractions(terms).sum(axis=0)
    assert holds(ball.sum(axis=0), exact)
    assert holds(ones @ ball, exact[None])
    assert holds(ball.T @ ones.T, exact[:, None])


def test_a_long_product_whose_radius_is_rounded_the_same_way_at_each_step():
    """A BLAS sums in blocks and lanes, so only a great many equal terms make it drift."""
    count = 2**17
    for radius in np.random.default_rng(0).uniform(1, 2, 20):
        assert holds(np.ones(count) @ Ball(np.zeros(count), np.full(count, radius)), count * Fraction(radius))


def test_the_constants_are_what_other_proofs_take_them_for():
    assert np.nextafter(1, 2) <= 1 + EPS
    assert Fraction(ROUNDED_UP) * (1 - 4 * 10**12 * Fraction(EPS)) >= 1


@pytest.mark.parametrize(("scale", "width", "axis"), list(product(SCALES, WIDTHS, [0, -1])))
def test_the_sum_and_the_largest_along_an_axis(scale, width, axis):
    ball = drawn(0, (5, 7), scale, width)
    assert holds(ball.sum(axis), *(end.sum(axis) for end in ends(ball)))
    assert holds(ball.max(axis), *(end.max(axis) for end in ends(ball)))


@pytest.mark.parametrize(("scale", "width"), list(product([0, *SCALES], WIDTHS)))
@np.errstate(over="ignore")
def test_roots(scale, width):
    """A ball may reach below zero, and so may its midpoint."""
    ball = drawn(0, 50, scale, width)
    ball = ball[ends(ball)[1] >= 0]
    low, high = ends(ball.sqrt())
    assert (np.maximum(low, 0) ** 2 <= np.maximum(ends(ball)[0], 0)).all()
    assert (np.maximum(high, 0) ** 2 >= ends(ball)[1]).all()


def test_a_root_is_narrow_near_zero_and_far_from_it():
    assert Ball([0, 1], 1e-20).sqrt().rad == pytest.approx([1e-10, 0], abs=1e-15)


@pytest.mark.parametrize(
    "ball",
    [drawn(0, (20, 3), scale, width) for scale in (1e-170, 1) for width in WIDTHS]
    + [Ball(np.sqrt(one_and_many_lost(500)).T)],
)
def test_lengths(ball):
    low, high = ends(ball)
    assert (fractions(ball.norm()) ** 2 >= (np.maximum(-low, high) ** 2).sum(axis=-1)).all()


@pytest.mark.parametrize("scale", [Fraction(1, 10**400), Fraction(1, 10**320), 1, 10**300])
def test_rationals_are_enclosed(scale):
    exact = scale * np.array([Fraction(k, 21) for k in range(-30, 30)])
    assert holds(Ball.around(as_mpq(exact)), exact)


@pytest.mark.parametrize("third", [np.array([mpq(1, 3)]), [mpq(1, 3)], mpq(1, 3), Fraction(1, 3)], ids=repr)
def test_no_rational_is_rounded_unseen(third):
    with pytest.raises(InexactError):
        Ball(1.0) * third


def test_rearranging_keeps_each_radius_with_its_midpoint():
    a = drawn(0, (2, 2), width=1)
    b = drawn(1, (2, 1), width=1)
    whole = [np.hstack(parts) for parts in zip(ends(a), ends(b), strict=True)]
    assert holds(Ball.joined([a, b], axis=1).T[1:], *(end.T[1:] for end in whole))


@pytest.mark.parametrize(
    "ball",
    [
        Ball([[1.0]], 0.24),
        Ball([[1, 0.5], [0.25, 2]], 0.05),
        Ball([[1, 0], [0, 1000]], [[0, 0], [100, 0]]),
        Ball([[1, 0], [0, 1]], [[0.1, 0.1], [0.1, 0.1]]),
        Ball([[1, 0], [0, 1]], [[0, 0], [0, 0.2]]),
        Ball(np.eye(4) - np.outer([1, 1, 1, 0], [0, 0, 0, 1]), np.outer([0.05, 0, 0, 0], np.ones(4))),
        Ball(hilbert(4)),
    ],
)
def test_an_inverse_holds_that_of_each_corner(ball):
    choices = [{*pair} for pair in zip(*(end.flat for end in ends(ball)), strict=True)]
    corners = [np.reshape(entries, ball.mid.shape) for entries in product(*choices)]
    assert holds(ball.inverse(), *map(inverse, corners))


def test_each_matrix_of_a_stack_gets_its_own_radius():
    stack = Ball([[[1.0]], [[3.0]]], [[[0.2]], [[0.0]]])
    assert holds(stack.inverse(), *(1 / end for end in ends(stack)))
    assert stack.inverse().rad[1] < 1e-14


@pytest.mark.parametrize("ball", [Ball([[1.0]], 0.6), Ball(hilbert(14)), Ball([[np.nan]])])
def test_a_matrix_near_to_singular_has_no_inverse(ball):
    with pytest.raises(NumericalError):
        ball.inverse()


@pytest.mark.parametrize("M", [np.array([[3.0]]), np.eye(4), hilbert(4), np.array([[0.1, 0.3], [0.7, 2.1 + 1e-12]])])
@pytest.mark.parametrize("residual", [0, 0.2])
def test_the_inverse_of_floats_needs_no_good_guess(monkeypatch, M, residual):
    guess = (np.eye(len(M)) - residual / len(M)) @ np.linalg.inv(M)
    monkeypatch.setattr(np.linalg, "inv", lambda _: guess)
    assert holds(Ball.inverse_of(M), inverse(fractions(M)))


def test_the_inverse_of_floats_is_good_to_the_last_digits():
    result = Ball.inverse_of(hilbert(4))
    assert (result.rad < 1e-15 * np.abs(result.mid)).all()


@pytest.mark.parametrize("operation", [operator.add, operator.mul, operator.truediv, operator.matmul])
def test_a_radius_is_no_wider_than_a_few_roundings(operation):
    a, b = map(Ball, np.random.default_rng(0).uniform(1, 2, (2, 3, 3)))
    result = operation(a, b)
    assert (result.rad < 2e-15 * result.mid).all()
