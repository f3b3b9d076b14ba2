"""The sampled plant against its series and against closed forms. With few bits, each error term shows."""

import math
from decimal import Context
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from by_fractions import as_mpq, ends, fractions, holds, random_fractions
from gmpy2 import mpq, mpz

from pwse_refine.check.arithmetic.arrays import reachable
from pwse_refine.check.arithmetic.exponential import _balancing, _fixed_point_phi, _FixedPoint, sampled


def series(A, terms, shift=0):
    """The sum of `A^k / (k + shift)!`. The terms are so many that the rest is far below any radius here."""
    total = eye = fractions(np.eye(len(A)))
    for k in range(terms, 0, -1):
        total = eye + A @ total / (k + shift)
    return total


def exp(x):
    """To 2,000 digits, for a whole number."""
    return Fraction(Context(prec=2000).exp(x))


def distance(enclosure, exact):
    """In the row-sum norm, and in units of the last digit."""
    return np.abs(fractions(enclosure.digits) - exact * 2**enclosure.bits).sum(axis=1).max()


def fixed(digits, error, bits):
    return _FixedPoint(np.array(digits, object), error, bits)


def extremes(number):
    """Of a matrix of one entry."""
    return [(fractions(number.digits) + side * number.error) / 2**number.bits for side in (-1, 1)]


@pytest.mark.parametrize("seed", range(4))
def test_a_sampled_plant_holds_its_series(seed):
    """The states' units differ by up to 1e12, and some entries are zero."""
    rng = np.random.default_rng(seed)
    generator = random_fractions(rng, (3, 4), 2)
    exact = series(np.vstack([generator, fractions(np.zeros(4))]), 150)[:3]
    units = fractions(10 ** rng.integers(0, 13, 4))
    enclosure = sampled(as_mpq(generator * units[:3, None] / units))
    assert holds(enclosure, exact * units[:3, None] / units)
    assert (fractions(enclosure.rad) * units / units[:3, None] < 1e-50).all()


@pytest.mark.parametrize("rate", [-4000, -1, 1, 100, 700])
def test_a_stiff_or_a_fast_plant_has_its_closed_form(rate):
    enclosure = sampled(as_mpq([[rate, 1]]))
    assert holds(enclosure, np.array([[exp(rate), (exp(rate) - 1) / rate]]))
    assert enclosure.rad[0, 1] <= Fraction(1, 2**256)


def test_an_entry_whose_series_ends_is_exact():
    """Two integrators, which drive a lag."""
    generator = fractions([[0, 1, 0, 0], [0, 0, 0, 1], [1, 0, -1, 0]]) / 3
    exact = series(np.vstack([generator, fractions(np.zeros(4))]), 100)[:3]
    enclosure = sampled(as_mpq(generator))
    assert [end[:2].tolist() for end in ends(enclosure)] == [exact[:2].tolist()] * 2
    assert holds(enclosure, exact)


def test_a_long_chain_of_integrators_is_exact():
    expected = [[Fraction(1, math.factorial(j - i)) if j >= i else 0 for j in range(6)] for i in range(5)]
    assert [end.tolist() for end in ends(sampled(as_mpq(np.eye(5, 6, 1))))] == [expected] * 2


def test_a_huge_exponential_is_an_overflow():
    with pytest.raises(OverflowError):
        sampled(as_mpq([[10**6, 1]]))


def test_walks_of_any_length_are_found():
    assert reachable(np.eye(6, k=1, dtype=bool)).tolist() == np.triu(np.ones((6, 6), bool)).tolist()


@pytest.mark.parametrize("n", [1, 2])
def test_with_few_bits_the_error_still_covers_the_series(n):
    rng = np.random.default_rng(n)
    for bits in range(24, 64, 4):
        A = random_fractions(rng, (n, n), 2)
        phi = _fixed_point_phi(as_mpq(A), bits)
        assert distance(phi, series(A, 60, shift=1)) <= phi.error


@pytest.mark.parametrize(("n", "entry"), [(1, 14.9375), (2, 2.9375)])
def test_with_no_rounding_the_error_still_covers_the_tail(monkeypatch, n, entry):
    """The allowances for rounding would hide a missing tail, so here digits and errors are fractions."""

    def times(a, b):
        carried = Fraction(a.norm * b.error + a.error * b.norm, 2**a.bits)
        return _FixedPoint(a.digits @ b.digits / 2**a.bits, Fraction(math.ceil(carried * 2**30), 2**30), a.bits)

    monkeypatch.setattr(_FixedPoint, "of", lambda rationals, bits: _FixedPoint(rationals * 2**bits, Fraction(), bits))
    monkeypatch.setattr(_FixedPoint, "__truediv__", lambda a, k: _FixedPoint(a.digits / k, a.error / k, a.bits))
    monkeypatch.setattr(_FixedPoint, "__matmul__", times)
    monkeypatch.setattr(Fraction, "__rshift__", lambda number, bits: int(number) >> bits, raising=False)
    A = fractions(np.full((n, n), entry))
    exact = series(A, 100, shift=1)
    for bits in range(12, 34):
        phi = _fixed_point_phi(as_mpq(A), bits)
        assert np.abs(phi.digits - as_mpq(exact) * 2**bits).sum(axis=1).max() <= as_mpq(phi.error)


def test_each_operation_on_small_numbers_covers_its_extremes():
    numbers = [fixed([[digits]], error, 3) for digits in (-9, 0, 1, 3, 5, 7, 23) for error in (0, 1, 2, 7)]
    for a, b in product(numbers, numbers):
        for x, y in product(extremes(a), extremes(b)):
            assert distance(a + b, x + y) <= (a + b).error
            assert distance(a @ b, x @ y) <= (a @ b).error
    for a, divisor in product(numbers, (2, 4, 8)):
        for x in extremes(a):
            assert distance(a / divisor, x / divisor) <= (a / divisor).error


def test_each_entry_of_a_row_may_lose_almost_a_digit():
    almost = fractions(np.full((4, 4), 255))
    a = fixed(np.full((4, 4), 255), 0, 8)
    cut = _FixedPoint.of(as_mpq(almost / 2**16), 8)
    assert distance(cut, almost / 2**16) <= cut.error
    assert distance(a / 256, almost / 2**16) <= (a / 256).error
    shrunk = a @ fixed(np.eye(4, dtype=int), 0, 8)
    assert distance(shrunk, almost / 2**16) <= shrunk.error


def test_an_error_is_carried_by_the_sum_of_a_row():
    row = fixed([[256, -256, 256], [0, 0, 0], [0, 0, 0]], 0, 8)
    doubt = fixed(np.zeros((3, 3), int), 100, 8)
    worst = fractions([[100, 0, 0], [-100, 0, 0], [100, 0, 0]]) / 256
    assert distance(row @ doubt, fractions(row.digits) / 256 @ worst) <= (row @ doubt).error


@pytest.mark.parametrize("seed", range(4))
def test_balancing_undoes_the_units(seed):
    """A state that only drives the others, or is only driven, keeps its unit."""
    rng = np.random.default_rng(seed)
    units = 2.0 ** rng.integers(-40, 40, 5)
    sizes = rng.uniform(1, 2, (5, 5)) * units[:, None] / units
    sizes[3] = sizes[:, 4] = 0
    sizes[:3, 3] = sizes[4, :3] = 1e-30
    scale = _balancing(sizes)
    assert (sizes / scale[:, None] * scale)[:3, :3].max() < 16
    assert scale[3:].tolist() == [1, 1]


def test_fixed_point_carries_its_errors():
    """Each rounding adds the matrix's size, and a division of the error one more."""
    left = _FixedPoint(np.array([[mpz(40), mpz(-24)], [mpz(0), mpz(16)]]), 6, 4)
    right = _FixedPoint(np.array([[mpz(32), mpz(0)], [mpz(1), mpz(17)]]), 10, 4)
    assert (left.norm, right.norm, (left + right).error) == (70, 42, 16)
    assert ((left / 3).error, (left / 3).digits.tolist()) == (2 + 1 + 2, [[13, -8], [0, 5]])
    assert (left @ right).error == (70 * 10 + 6 * 42) // 16 + 1 + 2
    assert _FixedPoint.of(np.array([[mpq(1, 3)]]), 4).error == 1


@pytest.mark.parametrize("bits", [24, 40, 64])
@pytest.mark.parametrize("rate", [-3, 0.001, 2])
def test_a_short_series_is_within_its_error(rate, bits):
    phi = _fixed_point_phi(np.array([[mpq(rate)]]), bits)
    exact = sum(mpq(rate) ** k / math.factorial(k + 1) for k in range(60)) * 2**bits
    assert abs(phi.digits[0, 0] - exact) <= phi.error < 2**20
