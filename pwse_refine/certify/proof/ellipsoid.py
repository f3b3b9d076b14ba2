"""Invariance of an ellipsoid under an affine law, in rationals."""

from __future__ import annotations

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.certify.proof.scene import Law, input_rows, passed_limit
from pwse_refine.certify.verdict import Rejection
from pwse_refine.exact.balls import Ball
from pwse_refine.exact.rationals import eliminated, rational
from pwse_refine.systems.disturbances import MOST_CORNERS, corners
from pwse_refine.systems.problem import Problem


def prove_within_limits(problem: Problem, center: Array, Q: Array) -> None:
    Q, H = rational(Q), rational(problem.state.H)
    if (found := eliminated(Q, Q[:, :0])) is None or not found[0].all():
        raise Rejection("semidefiniteness", "the matrix is not positive definite", final=True)
    squares, room = (H @ Q * H).sum(axis=1), rational(problem.state.h) - H @ rational(center)
    for row in np.flatnonzero((room < 0) | (squares > room * room))[:1]:
        raise passed_limit(problem, row, 1 - float(room[row]) / float(squares[row]) ** 0.5)


def prove_admissible(problem: Problem, center: Array, Q: Array, law: Law) -> None:
    H, room = input_rows(problem, center, law)
    if ((room < 0) | ((H @ rational(Q) * H).sum(axis=1) > room * room)).any():
        raise Rejection("input limits", "the linear gain leaves the input limits")


def maps_inside(problem: Problem, mode: int, center: Array, Q: Array, law: Law, growth: float, share: float) -> bool:
    """Whether the mode takes the ellipsoid into itself times `1 + growth`, whatever the disturbance.

    With the closed loop M and the constant d, it does if `Q - M Q M' / (1 - share) - d d' / share` is
    semidefinite, since `(a + b)^2 <= a^2 / (1 - share) + b^2 / share` for the two support functions.
    """
    (A, B), c, Q, part = map(rational, problem.modes[mode]), rational(center), rational(Q), rational(share)[()]
    M, drift = A + B @ law.gain, A @ c - c + B @ law.trim + rational(problem.offsets[mode])
    summands = problem.disturbance.summands @ rational(problem.disturbance.E[mode]).T
    if not 0 <= share < 1:
        return False
    # Moving each summand's first edge to the origin changes no sum, and tightens the bound for many corners.
    middles = (summands[:, 0] + summands[:, min(1, summands.shape[1] - 1)]) / 2
    summands = np.concatenate([summands - middles[:, None], [[drift + middles.sum(axis=0)] * summands.shape[1]]])
    spare = (1 + rational(growth)[()]) ** 2 * Q - M @ Q @ M.T / (1 - part)
    if (found := eliminated(spare, summands.reshape(-1, len(c)).T)) is None:
        return False
    pivots, images = found[0], found[1].T
    if (images[:, pivots == 0] != 0).any():
        return False
    images, pivots = images[:, pivots != 0], pivots[pivots != 0]
    parts = images.reshape(*summands.shape[:2], len(pivots))
    if np.prod([float(len(set(map(tuple, summand)))) for summand in parts]) <= MOST_CORNERS:
        return bool(((corners(parts) ** 2) @ (1 / pivots) <= part).all())
    products = Ball.around((images / pivots) @ images.T).hi.reshape(2 * summands.shape[:2]).max(axis=(1, 3))
    return bool(Ball(products.ravel()).sum().hi <= share)
