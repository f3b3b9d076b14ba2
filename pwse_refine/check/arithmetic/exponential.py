"""The matrix exponential of a zero-order hold, with a proved error. It is the same on every processor."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from gmpy2 import mpq, mpz

from .arrays import Array, reachable
from .enclosures import Enclosure
from .rationals import product, rational, rounded

_GOOD_BITS = 256  # after the binary point, in balanced units
_SMALL_BITS = 8  # the series is summed for a matrix whose norm is at most 2^-8
_BALANCING_SWEEPS = 8
_MOST_BITS = 1500  # before the binary point


def sampled(generator: Array) -> Enclosure:
    """The first rows of `exp([[A, B], [0, 0]])`, for rationals `[A, B]`. It raises OverflowError if they are huge.

    They are `[I, 0] + phi(A) [A, B]`, where `phi(A)` is the sum of `A^k / (k + 1)!`.
    """
    n, width = generator.shape
    return _remembered_phi(tuple(generator[:, :n].flat), n) @ generator + np.eye(n, width)


@lru_cache(maxsize=512)
def _remembered_phi(entries: tuple[Any, ...], n: int) -> Enclosure:
    """The modes of a schedule often differ in their offsets alone."""
    return _phi(np.array(entries, object).reshape(n, n))


def _phi(A: Array) -> Enclosure:
    """An entry of `A^k` sums over walks in the graph of A. Where no walk meets a cycle, the series ends."""
    reach = reachable(A != 0)
    on_cycle = ((A != 0) @ reach).diagonal()
    endless = reach[:, on_cycle] @ reach[on_cycle]
    finite = _finite_series(np.where(on_cycle[:, None] | on_cycle, mpq(0), A))
    if not endless.any():
        return Enclosure.of(finite)
    enclosure = _by_doubling(A)
    return Enclosure(np.where(endless, enclosure.mid, finite), np.where(endless, enclosure.rad, mpq(0)))


def _finite_series(nilpotent: Array) -> Array:
    total = term = rational(np.eye(len(nilpotent)))
    for k in range(2, len(nilpotent) + 1):
        term = product(term, nilpotent) / k
        total = total + term
    return total


def _by_doubling(A: Array) -> Enclosure:
    """Balancing, by powers of two, makes one error bound fit entries in very different units."""
    scale = rational(_balancing(np.abs(rounded(A))))
    balanced = A / scale[:, None] * scale
    bits = _GOOD_BITS + 64
    while (phi := _fixed_point_phi(balanced, bits)).error >> (bits - _GOOD_BITS):
        bits *= 2
    units = scale[:, None] / scale / 2**bits
    return Enclosure(phi.digits * units, phi.error * units)


def _balancing(sizes: Array) -> Array:
    """Osborne's iteration. Any positive scale would give a true bound."""
    scale = np.ones(len(sizes))
    for k in np.tile(np.flatnonzero(sizes.any(axis=0) & sizes.any(axis=1)), _BALANCING_SWEEPS):
        row = (sizes[k] * scale).max() / scale[k]
        column = (sizes[:, k] / scale).max() * scale[k]
        scale[k] *= 2.0 ** int((math.frexp(row)[1] - math.frexp(column)[1]) / 2)
    return scale


def _fixed_point_phi(A: Array, bits: int) -> _FixedPoint:
    """Sum the series for `Y = A / 2^s`. Then double s times, with `phi(2Y) = phi(Y) (exp(Y) + I) / 2`."""
    doublings = int(np.abs(A).sum(axis=1).max() + 1).bit_length() + _SMALL_BITS
    Y = _FixedPoint.of(A / 2**doublings, bits)
    eye = _FixedPoint.of(rational(np.eye(len(A))), bits)
    # The terms after the one in `Y^last` sum to less than twice the first of them, so to less than one last digit.
    last = 1
    while math.factorial(last + 2) << (_SMALL_BITS * (last + 1)) < 2 << bits:
        last += 1
    phi = eye
    for k in range(last + 1, 1, -1):
        phi = eye + Y @ phi / k
    phi = _FixedPoint(phi.digits, phi.error + 1, bits)
    exponential = eye + Y @ phi
    for _ in range(doublings):
        phi = phi @ (exponential + eye) / 2
        exponential = exponential @ exponential
        if phi.error >> bits:  # nothing is left of it, and the caller takes more bits
            break
        if exponential.norm >> (bits + _MOST_BITS) or bits > 8 * _MOST_BITS:
            raise OverflowError
    return phi


@dataclass(frozen=True, eq=False)
class _FixedPoint:
    """The matrix `digits / 2^bits`, within `error / 2^bits` in the row-sum norm.

    Rounding each entry down adds less than one to it, so less than n to the norm.
    """

    digits: Array
    error: int
    bits: int

    @staticmethod
    def of(rationals: Array, bits: int) -> _FixedPoint:
        return _FixedPoint(np.frompyfunc(mpz, 1, 1)(rationals * 2**bits), len(rationals), bits)

    @property
    def norm(self) -> int:
        return int(np.abs(self.digits).sum(axis=1).max()) + self.error

    def __add__(self, other: _FixedPoint) -> _FixedPoint:
        return _FixedPoint(self.digits + other.digits, self.error + other.error, self.bits)

    def __truediv__(self, divisor: int) -> _FixedPoint:
        return _FixedPoint(self.digits // divisor, self.error // divisor + 1 + len(self.digits), self.bits)

    def __matmul__(self, other: _FixedPoint) -> _FixedPoint:
        carried = (self.norm * other.error + self.error * other.norm) >> self.bits
        return _FixedPoint((self.digits @ other.digits) >> self.bits, carried + 1 + len(self.digits), self.bits)
