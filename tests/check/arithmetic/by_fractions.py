"""Arithmetic in the standard library's fractions, which shares nothing with gmpy2 or with the product."""

from fractions import Fraction
from itertools import permutations
from math import prod

import numpy as np
from gmpy2 import mpq


def fractions(numbers):
    """Of floats, whole numbers or any rationals."""

    def one(number):
        return Fraction(*map(int, number.as_integer_ratio()))

    return np.asarray(np.frompyfunc(one, 1, 1)(numbers), object)


def as_mpq(numbers):
    """For the product."""
    return np.asarray(
        np.frompyfunc(lambda entry: mpq(entry.numerator, entry.denominator), 1, 1)(fractions(numbers)), object
    )


def random_fractions(rng, shape, most=9):
    """Few of them are doubles, and some are zero."""
    return fractions(rng.integers(-most, most + 1, shape)) / fractions(rng.choice([1, 3, 7, 10], shape))


def ends(enclosing):
    """Of a `Ball` or an `Enclosure`."""
    mid = fractions(enclosing.mid)
    rad = fractions(enclosing.rad)
    return mid - rad, mid + rad


def holds(enclosing, *values):
    low, high = ends(enclosing)
    return all(np.shape(value) == np.shape(low) and np.all((low <= value) & (value <= high)) for value in values)


def range_of_products(left, right):
    """Entry by entry, for two pairs of ends."""
    corners = np.array([a * b for a in left for b in right], object)
    return corners.min(axis=0), corners.max(axis=0)


def range_of_matrix_products(left, right):
    terms = range_of_products([end[..., None] for end in left], [end[..., None, :, :] for end in right])
    return [end.sum(axis=-2) for end in terms]


def determinant(M):
    """By Leibniz's formula."""

    def sign(order):
        return (-1) ** sum(a > b for k, a in enumerate(order) for b in order[k:])

    return sum(
        sign(order) * prod(M[k, column] for k, column in enumerate(order)) for order in permutations(range(len(M)))
    )


def inverse(M):
    """By cofactors."""
    n = len(M)
    minors = [[(-1) ** (i + j) * determinant(np.delete(np.delete(M, j, 0), i, 1)) for j in range(n)] for i in range(n)]
    return np.array(minors, object) / determinant(M)
