"""Invariance of an ellipsoid under an affine law, in rationals."""

from typing import Any

import numpy as np
from gmpy2 import mpq

from ..arithmetic import Array, Ball, eliminated, product, rational, solution
from ..claim import Goal, once
from ..errors import Rejection, require
from ..problem import MOST_CORNERS, corners
from ..sets import Pieces
from ..tables import Entries
from .frame import WitnessLaw, passed_limit


def by_laws(goal: Goal, witnesses: Entries) -> None:
    problem = goal.problem
    require(all(stated.is_ellipsoid for stated in goal.sets_of_kind(Pieces)), "this step is for ellipsoids")
    center = rational(goal.start.center)
    Q = shape_of(goal.start)
    prove_ellipsoid_within_limits(goal)
    shares = witnesses.floats("shares", len(goal.ends))
    for group, entries in zip(problem.groups, witnesses.parts("laws", len(problem.groups)), strict=True):
        law = WitnessLaw.read(entries, problem)
        H, room = law.rows(problem, center)
        if ((room < 0) | ((product(H, Q) * H).sum(axis=1) > room * room)).any():
            raise Rejection("input limits", "the linear gain leaves the input limits")
        if not all(_maps_inside(goal, mode, law, shares[mode]) for mode in group):
            raise Rejection("invariance", "no linear gain was found that keeps it inside", modes=group)


@once
def shape_of(ellipsoid: Any) -> Array:
    """Only the symmetric part of Q enters a support function."""
    Q = (rational(ellipsoid.Q[0]) + rational(ellipsoid.Q[0].T)) / 2
    if (factored := eliminated(Q, Q[:, :0])) is None or not factored[0].all():
        raise Rejection("semidefiniteness", "the matrix is not positive definite", final=True)
    return np.asarray(Q)


@once
def prove_ellipsoid_within_limits(goal: Goal) -> None:
    H = goal.problem.state.exact_H
    squares = (product(H, shape_of(goal.start)) * H).sum(axis=1)
    room = rational(goal.problem.state.h) - product(H, goal.start.center)
    for row in np.flatnonzero((room < 0) | (squares > room * room))[:1]:
        raise passed_limit(goal.problem, row, 1 - float(room[row]) / float(squares[row]) ** 0.5)


def _maps_inside(goal: Goal, mode: int, law: WitnessLaw, share: float) -> bool:
    """Whether the mode takes one ellipsoid into the other, whatever the disturbance.

    With the closed loop M and the constant d, it does if `Q_end - M Q M' / (1 - share) - d d' / share` is
    semidefinite, since `(a + b)^2 <= a^2 / (1 - share) + b^2 / share` for the two support functions.
    """
    dynamics = goal.problem.system.modes[mode]
    c = rational(goal.start.center)
    Q = shape_of(goal.start)
    Q_end = shape_of(goal.ends[mode])
    part = mpq(share)
    closed = dynamics.exact_A + dynamics.exact_B @ law.gain
    constant = dynamics.exact_A @ c - goal.ends[mode].center + dynamics.exact_B @ law.trim + dynamics.exact_offset
    M = closed.mid
    drift = constant.mid
    ranges = goal.problem.disturbance.summands
    summands = product(np.concatenate(ranges), dynamics.exact_E.mid.T).reshape(*ranges.shape[:2], len(c))
    doubt = constant.rad + product(dynamics.exact_E.rad, np.abs(ranges).max(axis=1).sum(axis=0))
    level = 1 - _gauge_of_doubt(Q, Q_end, closed.rad, doubt)
    if not (0 <= share < 1 and level > 0):
        return False
    # Moving each summand's first edge to the origin changes no sum, and tightens the bound for many corners.
    middles = (summands[:, 0] + summands[:, min(1, summands.shape[1] - 1)]) / 2
    summands = np.concatenate([summands - middles[:, None], [[drift + middles.sum(axis=0)] * summands.shape[1]]])
    spare = level**2 * Q_end - M @ Q @ M.T / (1 - part)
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
    assert inverse is not None
    reach = rational(Ball.around(Q.diagonal()).sqrt().hi)
    gauges = rational(Ball.around(inverse.diagonal()).sqrt().hi)
    return rational(Ball.around(np.array([gauges @ (on_state @ reach + constant)])).hi)[0]
