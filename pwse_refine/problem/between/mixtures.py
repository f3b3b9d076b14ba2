"""Discrete modes that cover every sampled mixture of some continuous ones.

Sampling is not linear, so a mixture's sampled plant can lie far outside the hull of the sampled modes. There are two
ways to cover it. Both bound Taylor terms of the exponential: see `_Taylor`.

- A polynomial in the mixture's weights fits the sampled plant all but exactly, and lies in the hull of its Bernstein
  coefficients. These become the modes. It needs no limits, but the coefficients multiply with the listed modes.
- The modes are a grid of mixtures, and what lies between them becomes a small disturbance.

A generator is the matrix `[A, B, offset, E]` of a continuous mode, times the sample time, in rationals.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations_with_replacement, pairwise
from typing import Any

import numpy as np
from gmpy2 import mpq

from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact.enclosures import Enclosure
from pwse_refine.numerics.exact.exponential import reachable, sampled
from pwse_refine.numerics.exact.rationals import nearest_point, product, rational, rounded, solution
from pwse_refine.problem.between.flow import Flow
from pwse_refine.problem.values import MOST_MODES, TINY

_FEW_MODES = 33  # every solver's work grows with the modes
_NEGLIGIBLE = 1e-10  # of each entry's change in a step. The sets' margins of contraction pay for such a radius.
_CLOSE = 0.01  # of each entry's change in a step: how far the hull of the coefficients may bulge
_SMALL_GAP = 2e-4  # of each state's limit
_WIDEST_GAP = 40  # times the one that is wanted
_MOST_DEGREE = 16
_MOST_SPANS = 32
_MOST_PRUNED = 16  # corners; each costs an exact program
_CELL_COUNTS = (1, 2, 3, 4, 6, 8)  # into which a segment is divided, in turn
_MOST_GRID_POINTS = 500  # before equal ones are merged
_NO_DAMPING = 1e-9


@dataclass(frozen=True, eq=False)
class Cover:
    """Each sampled mixture is a convex combination of matrices within `steps`, plus at most `gaps` in each state.

    The listed modes come first. The first `plants` steps are sampled mixtures themselves.
    """

    steps: list[Enclosure]
    plants: int
    gaps: Array


def covered(generators: list[Array], reach: Array) -> Cover | None:
    """`reach` bounds the size of each of `(x, u, 1, w)`, and may be infinite. None if neither way works."""
    corners = _corners(generators)
    if not _Taylor(corners).term(2).any():  # sampling is linear in what differs
        return Cover([sampled(generator) for generator in generators], len(generators), np.zeros(len(generators[0])))
    polynomial = _by_polynomials(generators, corners)
    if polynomial is not None and len(polynomial.steps) <= _FEW_MODES:
        return polynomial
    grid = _by_grid(generators, corners, reach)
    if grid is None or (polynomial is not None and _relative(grid.gaps, reach) > _SMALL_GAP):
        return polynomial
    return grid


class _Taylor:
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
        difference = self._value(order)
        for k in range(order):
            difference = difference + self._value(k) * ((-1) ** (order - k) * math.comb(order, k))
        bound = difference.size / (math.factorial(order) * self._STEP**order)
        return np.asarray(np.where(self._may_be_nonzero(order), bound, mpq(0)))

    def share_of_change(self, bound: Array) -> float:
        """The largest ratio of the bound to what a step changes in that entry. It does not depend on units."""
        change = rounded((self._value(0) - np.eye(*self._M.shape)).size + self.term(1))
        return float((rounded(bound) / change.clip(TINY)).max())

    def _value(self, k: int) -> Enclosure:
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


def _corners(generators: list[Array]) -> list[Array]:
    """Without those that are mixtures of the others, where that is quick to show."""
    corners = _distinct(generators)
    for candidate in corners[:] if 2 < len(corners) <= _MOST_PRUNED else ():
        others = [corner for corner in corners if corner is not candidate]
        offsets = np.array([(corner - candidate).ravel() for corner in others]).T
        equations = np.vstack([offsets[(offsets != 0).any(axis=1)], rational(np.ones(len(others)))])
        sums = rational(np.eye(len(equations))[-1])
        zeros = rational(np.zeros(len(others)))
        rows = np.vstack([equations, -equations, rational(-np.eye(len(others)))])
        with suppress(NumericalError):
            if nearest_point(zeros, rows, np.r_[sums, -sums, zeros]) is not None:
                corners = others
    return corners


def _distinct(generators: list[Array]) -> list[Array]:
    return list({tuple(generator.flat): generator for generator in generators}.values())


def _grid(count: int, order: int) -> Array:
    """Every way to share `order` units among `count` corners, one in each row."""
    choices = combinations_with_replacement(range(count), order)
    return np.array([np.bincount(choice, minlength=count) for choice in choices])


def _mixtures(corners: list[Array], order: int) -> list[Array]:
    return [np.tensordot(rational(shares) / order, np.array(corners), 1) for shares in _grid(len(corners), order)]


def _by_polynomials(generators: list[Array], corners: list[Array]) -> Cover | None:
    """A segment is divided until the coefficients lie close to its curve. More corners get one polynomial."""
    cover = None
    for count in _CELL_COUNTS if len(corners) == 2 else (1,):
        ends = _mixtures(corners, count)
        cells = [list(pair) for pair in pairwise(ends)] if len(corners) == 2 else [corners]
        bounds = [_Taylor(cell) for cell in cells]
        plants = _distinct([*generators, *ends])
        repeats = len(generators) - len(_distinct(generators))
        fit = _least_degree(bounds, len(corners), MOST_MODES - repeats - len(plants))
        if fit is None:
            continue
        degree, to_coefficients, radius = fit
        steps = [sampled(plant) for plant in generators + plants[len(generators) - repeats :]]
        inner = _grid(len(corners), degree).max(axis=1) < degree  # at a corner the coefficient is the plant itself
        for cell in cells:
            samples = Enclosure.joined([_as_row(sampled(mixture)) for mixture in _mixtures(cell, degree)])
            coefficients = to_coefficients[inner] @ samples
            steps += [_like(coefficients[k], radius) for k in range(inner.sum())]
        widened = [Enclosure(step.mid, step.rad + radius) for step in steps]
        cover = Cover(widened, repeats + len(plants), np.zeros(len(radius)))
        if max(bound.share_of_change(bound.term(2)) for bound in bounds) / degree <= _CLOSE and _keeps_damping(cover):
            break
    return cover


def _keeps_damping(cover: Cover) -> bool:
    """Where the plants are only just stable, even a small bulge would use up their damping."""
    radii = [np.abs(np.linalg.eigvals(rounded(step.mid[:, : len(step.mid)]))).max() for step in cover.steps]
    damping = 1 - max(radii[: cover.plants])
    return bool(damping < _NO_DAMPING or max(radii) <= 1 - damping / 2)


def _least_degree(bounds: list[_Taylor], corners: int, most_inner: int) -> tuple[int, Array, Array] | None:
    """The degree whose error is negligible, the matrix from values on the grid to coefficients, and that error.

    The sampled plant is its Taylor polynomial plus a tail. The tail enters once directly, and once through the values.
    """
    for degree in range(2, _MOST_DEGREE):
        if len(bounds) * (math.comb(degree + corners - 1, degree) - corners) > most_inner:
            break
        tail = np.max([bound.term(degree + 1) for bound in bounds], axis=0)
        share = max(bound.share_of_change(tail) for bound in bounds)
        if share > _NEGLIGIBLE:
            continue
        to_coefficients = _bernstein_inverse(corners, degree)
        growth = 1 + np.abs(to_coefficients).sum(axis=1).max()
        if float(growth) * share <= _NEGLIGIBLE:
            return degree, to_coefficients, growth * tail
    return None


def _bernstein_inverse(corners: int, degree: int) -> Array:
    grid = _grid(corners, degree).astype(object)
    multinomials = [math.factorial(degree) // math.prod(map(math.factorial, powers)) for powers in grid]
    basis = rational((grid[:, None] ** grid).prod(axis=2) * np.array(multinomials, object)) / degree**degree
    inverse = solution(basis, np.eye(len(grid)))
    assert inverse is not None
    return inverse


def _as_row(step: Enclosure) -> Enclosure:
    return Enclosure(step.mid.reshape(1, -1), step.rad.reshape(1, -1))


def _like(row: Enclosure, matrix: Array) -> Enclosure:
    return Enclosure(row.mid.reshape(matrix.shape), row.rad.reshape(matrix.shape))


def _by_grid(generators: list[Array], corners: list[Array], reach: Array) -> Cover | None:
    """Each mixture is the mean of a random grid point, so the first Taylor term cancels and the second is the gap.

    That term scales with the variance of the grid point. The mean of `order` random corners has `1 / order` of the
    largest variance. With up to three corners, neighbouring grid points are one step apart, which gives its square.
    """
    curvature = _Taylor(corners).term(2)
    if not np.isfinite(reach[(curvature != 0).any(axis=0)]).all():
        return None
    widest = product(curvature, np.where(np.isfinite(reach), reach, 0))
    plants = generators
    gaps = widest
    for order in range(2, _FEW_MODES):
        if (
            _relative(rounded(gaps), reach) <= _SMALL_GAP
            or math.comb(order + len(corners) - 1, order) > _MOST_GRID_POINTS
        ):
            break
        finer = generators + _distinct([*generators, *_mixtures(corners, order)])[len(_distinct(generators)) :]
        if len(finer) > _FEW_MODES:
            break
        plants = finer
        gaps = widest / order ** (2 if len(corners) <= 3 else 1)
    rounded_up = np.where(gaps != 0, np.nextafter(rounded(gaps), np.inf), 0.0)
    return Cover([sampled(plant) for plant in plants], len(plants), rounded_up)


def grid_within_sample(
    generators: list[Array], gaps_of: Callable[[Array], Array], wanted: Array
) -> tuple[list[Array], Array] | None:
    """As `_by_grid`, for every time within a sample: a grid of mixtures, and some quantities' gaps to it.

    `gaps_of` takes a bound on the entries of the flow to one on each quantity. None if the gaps stay far too wide.
    """
    corners = _corners(generators)
    # In a stiff plant, short spans keep the decay that a whole sample would leave out.
    spans = int(np.clip(2 * np.abs(rounded(np.array(corners)).diagonal(axis1=1, axis2=2)).max(), 1, _MOST_SPANS))
    try:
        bounds = [_Taylor(corners, (mpq(k, spans), mpq(1, spans))).term(2) for k in range(spans)]
        widest = gaps_of(np.max(bounds, axis=0))
        excess = float((rounded(widest) / wanted).max())
    except OverflowError:
        return None
    power = 2 if len(corners) <= 3 else 1
    order = 1
    while excess > order**power and math.comb(order + len(corners), order + 1) <= MOST_MODES:
        order += 1
    if excess > _WIDEST_GAP * order**power:
        return None
    return _mixtures(corners, order), widest / order**power


def _relative(gaps: Array, reach: Array) -> float:
    return float((gaps / reach[: len(gaps)].clip(TINY)).max())
