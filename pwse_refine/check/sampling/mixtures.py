"""Discrete modes that cover every sampled mixture of some continuous ones.

Sampling is not linear, so a mixture's sampled plant can lie far outside the hull of the sampled modes. There are two
ways to cover it. Both bound Taylor terms of the exponential: see `Taylor`.

- A polynomial in the mixture's weights fits the sampled plant all but exactly, and lies in the hull of its Bernstein
  coefficients. These become the modes. It needs no limits, but the coefficients multiply with the listed modes.
- The modes are a grid of mixtures, and what lies between them becomes a small disturbance.

A generator is the matrix `[A, B, offset, E]` of a continuous mode, times the sample time, in rationals.
"""

import math
from dataclasses import dataclass
from functools import reduce
from itertools import combinations_with_replacement, pairwise
from typing import Any

import numpy as np
from gmpy2 import mpq

from ..arithmetic import Array, Enclosure, product, rational, reachable, rounded, rounded_up, sampled, solution
from ..errors import require
from ..problem import MOST_MODES
from ..tables import Entries
from .flow import Flow

_MOST_SPANS = 32
_MOST_GRID_POINTS = 500


@dataclass(frozen=True, eq=False)
class Cover:
    """Each sampled mixture is a convex combination of matrices within `steps`, plus at most `gaps` in each state.

    The listed modes come first. The first `plants` steps are sampled mixtures themselves.
    """

    steps: list[Enclosure]
    plants: int
    gaps: Array


class Taylor:
    """Bounds for the sampled plant as a function of the generator, over the smallest box that holds some corners.

    Let the box have the middle G and the half-widths R. Let M be G with absolute values off its diagonal, so that
    `|exp(tG)| <= exp(tM)`. Each Taylor term of the exponential is an integral of products of such factors, so the
    series of `f(z) = exp(M + zR)` bounds it entry by entry, and has no negative coefficient.
    """

    _STEP = mpq(1, 256)

    def __init__(self, corners: list[Array], during: tuple[Any, Any] | None = None) -> None:
        """The bounds are for the sample's end, or for all times `during` a span, which has a start and a length.

        Over that span M counts with no negative entry, since its exponential then only grows.
        """
        low = np.min(corners, axis=0)
        high = np.max(corners, axis=0)
        middle = (low + high) / 2
        self._R = (high - low) / 2
        self._M = np.where(np.eye(*middle.shape) == 1, middle, np.abs(middle))
        self._during = during
        self._values: list[Enclosure] = []

    def term(self, order: int) -> Array:
        """The coefficient of `(z - 1)^order` in f, from above.

        It bounds that Taylor term anywhere in the box, and also the sum of all terms from that one on about the middle.
        A forward difference bounds it in turn, since no derivative of f is negative.
        """
        difference = self.value(order)
        for k in range(order):
            difference = difference + self.value(k) * ((-1) ** (order - k) * math.comb(order, k))
        bound = difference.size / (math.factorial(order) * self._STEP**order)
        return np.asarray(np.where(self._may_be_nonzero(order), bound, mpq(0)))

    def value(self, k: int) -> Enclosure:
        while len(self._values) <= k:
            self._values.append(self._f(1 + len(self._values) * self._STEP))
        return self._values[k]

    def _f(self, z: Any) -> Enclosure:
        if self._during is None:
            return sampled(self._M + z * self._R)
        start, length = self._during
        within = sampled((np.maximum(self._M, mpq(0)) + z * self._R) * length)
        return Flow(self._M + z * self._R).advanced(within, start) if start else within

    def _may_be_nonzero(self, order: int) -> Array:
        """Where some walk in the graph of the box takes `order` uncertain entries."""
        n, width = self._M.shape
        square = ((0, width - n), (0, 0))
        walks = reachable(np.pad((self._M != 0) | (self._R != 0), square))
        one_more = np.pad(self._R != 0, square) @ walks
        return np.asarray(walks @ np.linalg.matrix_power(one_more, order))[:n]


def corners_of(generators: list[Array], witnesses: Entries) -> list[Array]:
    """Some of the generators. The weights give each generator as a mixture of those."""
    corners = [generators[k] for k in witnesses.indices("corners", len(generators), None)]
    weights = rational(witnesses.exact("weights", len(generators), len(corners)))
    is_convex = (weights >= 0).all() and (weights.sum(axis=1) == 1).all()
    require(is_convex and (np.tensordot(weights, np.array(corners), 1) == generators).all(), "a mode is no mixture")
    return corners


def distinct(generators: list[Array]) -> list[Array]:
    return list({tuple(generator.flat): generator for generator in generators}.values())


def _grid(count: int, order: int) -> Array:
    """Every way to share `order` units among `count` corners, one in each row."""
    require(math.comb(order + count - 1, order) <= _MOST_GRID_POINTS, "the grid of mixtures is too large")
    choices = combinations_with_replacement(range(count), order)
    return np.array([np.bincount(choice, minlength=count) for choice in choices])


def mixtures(corners: list[Array], order: int) -> list[Array]:
    return [np.tensordot(rational(shares) / order, np.array(corners), 1) for shares in _grid(len(corners), order)]


def with_mixtures(generators: list[Array], corners: list[Array], order: int) -> list[Array]:
    """The listed modes, and then the other points of a grid."""
    return generators + distinct([*generators, *mixtures(corners, order)])[len(distinct(generators)) :]


def cells_of(corners: list[Array], count: int) -> list[list[Array]]:
    """Only a segment can be divided."""
    return [list(pair) for pair in pairwise(mixtures(corners, count))] if len(corners) == 2 else [corners]


def by_polynomials(generators: list[Array], corners: list[Array], count: int, degree: int) -> Cover:
    """The sampled plant is its Taylor polynomial plus a tail. That enters directly, and again through the values."""
    cells = cells_of(corners, count)
    is_inner = _grid(len(corners), degree).max(axis=1) < degree  # at a corner the coefficient is the plant itself
    require(len(cells) * is_inner.sum() <= MOST_MODES, "the polynomials have too many coefficients")
    to_coefficients = bernstein_inverse(len(corners), degree)
    tail = np.max([Taylor(cell).term(degree + 1) for cell in cells], axis=0)
    radius = (1 + np.abs(to_coefficients).sum(axis=1).max()) * tail
    plants = with_mixtures(generators, corners, count)
    steps = [sampled(plant) for plant in plants]
    for cell in cells:
        samples = [sampled(mixture) for mixture in mixtures(cell, degree)]
        for weights in to_coefficients[is_inner]:
            steps.append(reduce(Enclosure.__add__, map(Enclosure.__mul__, samples, weights)))
    return Cover([Enclosure(step.mid, step.rad + radius) for step in steps], len(plants), np.zeros(len(radius)))


def bernstein_inverse(corners: int, degree: int) -> Array:
    """From a polynomial's values on the grid to its coefficients."""
    grid = _grid(corners, degree).astype(object)
    multinomials = [math.factorial(degree) // math.prod(map(math.factorial, powers)) for powers in grid]
    basis = rational((grid[:, None] ** grid).prod(axis=2) * np.array(multinomials, object)) / degree**degree
    inverse = solution(basis, np.eye(len(grid)))
    assert inverse is not None
    return inverse


def by_grid(generators: list[Array], corners: list[Array], order: int, reach: Array) -> Cover:
    """`reach` bounds the size of each of `(x, u, 1, w)`, and may be infinite."""
    curvature = Taylor(corners).term(2)
    require(np.isfinite(reach[(curvature != 0).any(axis=0)]).all(), "the gaps in a grid of mixtures need limits")
    gaps = product(curvature, np.where(np.isfinite(reach), reach, 0)) / gap_divisor(len(corners), order)
    plants = with_mixtures(generators, corners, order)
    return Cover([sampled(plant) for plant in plants], len(plants), rounded(rounded_up(gaps)))


def gap_divisor(corners: int, order: int) -> int:
    """Each mixture is the mean of a random grid point, so the first Taylor term cancels and the second is the gap.

    That term scales with the variance of the grid point. The mean of `order` random corners has `1 / order` of the
    largest variance. With up to three corners, neighbouring grid points are one step apart, which gives its square.
    """
    return order * order if corners <= 3 else order


def curvature_within_sample(corners: list[Array]) -> Array:
    """The second Taylor term, for every time within a sample. In a stiff plant, short spans keep the decay."""
    spans = int(np.clip(2 * np.abs(rounded(np.array(corners)).diagonal(axis1=1, axis2=2)).max(), 1, _MOST_SPANS))
    return np.asarray(np.max([Taylor(corners, (mpq(k, spans), mpq(1, spans))).term(2) for k in range(spans)], axis=0))
