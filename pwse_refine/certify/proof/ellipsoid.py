"""Invariance of an ellipsoid under an affine law, in rationals."""

from __future__ import annotations

from typing import Any

import numpy as np

from pwse_refine.certify.proof.frame import WitnessLaw, input_rows, passed_limit
from pwse_refine.certify.verdict import Rejection
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact.balls import Ball
from pwse_refine.numerics.exact.rationals import eliminated, product, rational, solution
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.uncertainty import MOST_CORNERS, corners
from pwse_refine.sets.ellipsoid import Ellipsoid


def prove_within_limits(problem: Problem, center: Array, Q: Array) -> None:
    Q = rational(Q)
    H = problem.state.exact_H
    if (factored := eliminated(Q, Q[:, :0])) is None or not factored[0].all():
        raise Rejection("semidefiniteness", "the matrix is not positive definite", final=True)
    squares = (product(H, Q) * H).sum(axis=1)
    room = rational(problem.state.h) - product(H, center)
    for row in np.flatnonzero((room < 0) | (squares > room * room))[:1]:
        raise passed_limit(problem, row, 1 - float(room[row]) / float(squares[row]) ** 0.5)


def prove_admissible(problem: Problem, center: Array, Q: Array, law: WitnessLaw) -> None:
    H, room = input_rows(problem, center, law)
    if ((room < 0) | ((H @ rational(Q) * H).sum(axis=1) > room * room)).any():
        raise Rejection("input limits", "the linear gain leaves the input limits")


def maps_inside(
    problem: Problem, mode: int, start: Ellipsoid, end: Ellipsoid, law: WitnessLaw, growth: float, share: float
) -> bool:
    """Whether the mode takes one ellipsoid into the other times `1 + growth`, whatever the disturbance.

    With the closed loop M and the constant d, it does if `Q_end - M Q M' / (1 - share) - d d' / share` is
    semidefinite, since `(a + b)^2 <= a^2 / (1 - share) + b^2 / share` for the two support functions.
    """
    dynamics = problem.system.modes[mode]
    c = start.exact_center
    Q = start.exact_Q
    part = rational(share)[()]
    closed = dynamics.exact_A + dynamics.exact_B @ law.gain
    constant = dynamics.exact_A @ c - end.exact_center + dynamics.exact_B @ law.trim + dynamics.exact_offset
    M = closed.mid
    drift = constant.mid
    ranges = problem.disturbance.summands
    summands = product(np.concatenate(ranges), dynamics.exact_E.mid.T).reshape(*ranges.shape[:2], len(c))
    doubt = constant.rad + product(dynamics.exact_E.rad, np.abs(ranges).max(axis=1).sum(axis=0))
    level = 1 + rational(growth)[()] - _gauge_of_doubt(Q, end.exact_Q, closed.rad, doubt)
    if not (0 <= share < 1 and level > 0):
        return False
    # Moving each summand's first edge to the origin changes no sum, and tightens the bound for many corners.
    middles = (summands[:, 0] + summands[:, min(1, summands.shape[1] - 1)]) / 2
    summands = np.concatenate([summands - middles[:, None], [[drift + middles.sum(axis=0)] * summands.shape[1]]])
    spare = level**2 * end.exact_Q - M @ Q @ M.T / (1 - part)
    if (factored := eliminated(spare, summands.reshape(-1, len(c)).T)) is None:
        return False
    pivots = factored[0]
    images = factored[1].T
    if (images[:, pivots == 0] != 0).any():
        return False
    images = images[:, pivots != 0]
    pivots = pivots[pivots != 0]
    parts = images.reshape(*summands.shape[:2], len(pivots))
    if np.prod([float(len(set(map(tuple, summand)))) for summand in parts]) <= MOST_CORNERS:
        return bool(((corners(parts) ** 2) @ (1 / pivots) <= part).all())
    products = Ball.around((images / pivots) @ images.T).hi.reshape(2 * summands.shape[:2]).max(axis=(1, 3))
    return bool(Ball(products.ravel()).sum().hi <= share)


def _gauge_of_doubt(Q: Array, Q_end: Array, on_state: Array, constant: Array) -> Any:
    """A bound on the end's gauge of an error of at most `on_state |x| + constant`, for x in the first ellipsoid.

    There `|x_j| <= sqrt(Q_jj)`, and the gauge of axis i is `sqrt(inv(Q_end)_ii)`.
    """
    if not (on_state.any() or constant.any()):
        return 0
    inverse = solution(Q_end, np.eye(len(Q)))
    if inverse is None:
        raise Rejection("semidefiniteness", "the matrix is not positive definite", final=True)
    reach = rational(Ball.around(Q.diagonal()).sqrt().hi)
    gauges = rational(Ball.around(inverse.diagonal()).sqrt().hi)
    return rational(Ball.around(np.array([gauges @ (on_state @ reach + constant)])).hi)[0]
