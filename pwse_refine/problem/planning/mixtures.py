"""How to cover the sampled mixtures of some modes: by polynomials if that takes few modes, and else by a grid."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

import numpy as np

from pwse_refine.check.arithmetic.rationals import product, rational, rounded
from pwse_refine.check.problem.statement import MOST_DISTURBANCES, MOST_MODES, Plant
from pwse_refine.check.sampling.mixtures import (
    Cover,
    Taylor,
    bernstein_inverse,
    by_polynomials,
    cells_of,
    gap_divisor,
    with_mixtures,
)
from pwse_refine.errors import InputError, NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact import nearest_point
from pwse_refine.problem.values import TINY

_FEW_MODES = 33  # every solver's work grows with the modes
_NEGLIGIBLE = 1e-10  # of each entry's change in a step. The sets' margins of contraction pay for such a radius.
_CLOSE = 0.01  # of each entry's change in a step: how far the hull of the coefficients may bulge
_SMALL_GAP = 2e-4  # of each state's limit
_WIDEST_GAP = 40  # times the one that is wanted
_MOST_DEGREE = 16
_MOST_PRUNED = 16  # corners; each costs an exact program
_CELL_COUNTS = (1, 2, 3, 4, 6, 8)  # into which a segment is divided, in turn
_MOST_GRID_POINTS = 500  # before equal ones are merged
_NO_DAMPING = 1e-9


def fewest_corners(generators: list[Array]) -> dict[str, Any]:
    """Without those that are mixtures of the others, where that is quick to show."""
    last_equal = {tuple(generator.flat): k for k, generator in enumerate(generators)}
    corners = list(last_equal.values())
    weights = rational(np.eye(len(generators))[[last_equal[tuple(generator.flat)] for generator in generators]])
    for candidate in corners[:] if 2 < len(corners) <= _MOST_PRUNED else ():
        others = [corner for corner in corners if corner != candidate]
        if (shares := _as_mixture(generators[candidate], [generators[k] for k in others])) is not None:
            weights[:, others] += np.outer(weights[:, candidate], shares)
            corners = others
    return {"corners": corners, "weights": weights[:, corners]}


def _as_mixture(candidate: Array, others: list[Array]) -> Array | None:
    offsets = np.array([(corner - candidate).ravel() for corner in others]).T
    equations = np.vstack([offsets[(offsets != 0).any(axis=1)], rational(np.ones(len(others)))])
    sums = rational(np.eye(len(equations))[-1])
    zeros = rational(np.zeros(len(others)))
    rows = np.vstack([equations, -equations, rational(-np.eye(len(others)))])
    with suppress(NumericalError):
        return nearest_point(zeros, rows, np.r_[sums, -sums, zeros])
    return None


def cover_plan(generators: list[Array], corners: list[Array], reach: Array, plant: Plant) -> dict[str, int]:
    curvature = Taylor(corners).term(2)
    if not curvature.any():  # sampling is linear in what differs
        return {"order": 1}
    polynomial, count = _polynomial_plan(generators, corners)
    if polynomial and count <= _FEW_MODES:
        return polynomial
    need = "fewer disturbances, and none measured" if plant.measured else "lower and upper limits"
    if np.isfinite(reach[(curvature != 0).any(axis=0)]).all():
        order, gaps = _grid_order(
            generators, corners, product(curvature, np.where(np.isfinite(reach), reach, 0)), reach
        )
        if not polynomial or _relative(gaps, reach) <= _SMALL_GAP:
            if np.count_nonzero(gaps) + len(plant.disturbance.names) <= MOST_DISTURBANCES:
                return {"order": order}
            polynomial = {}
            need = "fewer disturbances, and none measured"
    if polynomial:
        return polynomial
    raise InputError(
        f"system.between_modes: the mixtures of these {len(generators)} modes need more than {MOST_MODES} discrete "
        f"ones; give a shorter sample_time, or {need}; or set it to false if only the listed modes occur"
    )


def _polynomial_plan(generators: list[Array], corners: list[Array]) -> tuple[dict[str, int], int]:
    """With its number of modes. A segment is divided until the coefficients lie close to its curve."""
    plan: dict[str, int] = {}
    modes = 0
    for count in _CELL_COUNTS if len(corners) == 2 else (1,):
        bounds = [Taylor(cell) for cell in cells_of(corners, count)]
        degree = _least_degree(bounds, len(corners), MOST_MODES - len(with_mixtures(generators, corners, count)))
        if degree is None:
            continue
        cover = by_polynomials(generators, corners, count, degree)
        plan = {"order": count, "degree": degree}
        modes = len(cover.steps)
        if max(_share_of_change(bound, bound.term(2)) for bound in bounds) / degree <= _CLOSE and _keeps_damping(cover):
            break
    return plan, modes


def _share_of_change(taylor: Taylor, bound: Array) -> float:
    """The largest ratio of the bound to what a step changes in that entry. It does not depend on units."""
    change = rounded((taylor.value(0) - np.eye(*bound.shape)).size + taylor.term(1))
    return float((rounded(bound) / change.clip(TINY)).max())


def _keeps_damping(cover: Cover) -> bool:
    """Where the plants are only just stable, even a small bulge would use up their damping."""
    radii = [np.abs(np.linalg.eigvals(rounded(step.mid[:, : len(step.mid)]))).max() for step in cover.steps]
    damping = 1 - max(radii[: cover.plants])
    return bool(damping < _NO_DAMPING or max(radii) <= 1 - damping / 2)


def _least_degree(bounds: list[Taylor], corners: int, most_inner: int) -> int | None:
    """Whose error is negligible."""
    for degree in range(2, _MOST_DEGREE):
        if len(bounds) * (math.comb(degree + corners - 1, degree) - corners) > most_inner:
            break
        tail = np.max([bound.term(degree + 1) for bound in bounds], axis=0)
        share = max(_share_of_change(bound, tail) for bound in bounds)
        if share > _NEGLIGIBLE:
            continue
        growth = 1 + np.abs(bernstein_inverse(corners, degree)).sum(axis=1).max()
        if float(growth) * share <= _NEGLIGIBLE:
            return degree
    return None


def _grid_order(generators: list[Array], corners: list[Array], widest: Array, reach: Array) -> tuple[int, Array]:
    """With its gaps."""
    order = 1
    while True:
        gaps = rounded(widest / gap_divisor(len(corners), order))
        is_large = order + 1 >= _FEW_MODES or math.comb(order + len(corners), order + 1) > _MOST_GRID_POINTS
        if is_large or _relative(gaps, reach) <= _SMALL_GAP:
            return order, gaps
        if len(with_mixtures(generators, corners, order + 1)) > _FEW_MODES:
            return order, gaps
        order += 1


def order_within_sample(corners: int, excess: float) -> int | None:
    """Of a grid that divides its gaps by about `excess`. None if they stay far too wide."""
    order = 1
    while excess > gap_divisor(corners, order) and math.comb(order + corners, order + 1) <= MOST_MODES:
        order += 1
    return None if excess > _WIDEST_GAP * gap_divisor(corners, order) else order


def _relative(gaps: Array, reach: Array) -> float:
    return float((gaps / reach[: len(gaps)].clip(TINY)).max())
