"""An ellipsoid that needs no SDP: a level set of an LQR loop's Lyapunov function. A run has it within a moment."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.check.errors import Rejection
from pwse_refine.errors import InputError, NoSetError, NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.prepare.centring import rounding, verified_ellipsoid
from pwse_refine.prepare.diagnosis import at_rest, held_at_center
from pwse_refine.prepare.ellipsoid_program import EllipsoidSolution
from pwse_refine.prepare.equilibria import FLAT, Equilibria, least_room
from pwse_refine.prepare.lqr import lqr_gains
from pwse_refine.problem.model import Model
from pwse_refine.problem.problem import Problem

_MOST_ROUNDING = 1e-3
_LEAST_DECAY = 1e-6  # in a step
_LEAST_COST = 1e-6  # of a direction with no limit, beside the rest


def first_ellipsoid(problem: Problem) -> VerifiedSet | None:
    """None wherever this simple way fails. The steps that follow find out why."""
    try:
        model = _seen_from_the_centre(problem)
    except (NoSetError, NumericalError, InputError):
        return None
    if least_room(model) < FLAT or rounding(model) > _MOST_ROUNDING:
        return None
    solutions = []
    for gains in lqr_gains(model):
        with suppress(np.linalg.LinAlgError, ValueError):
            solutions.append(_level_set(model, gains))
    for solution in sorted(filter(None, solutions), key=lambda solution: -np.linalg.slogdet(solution.Q)[1]):
        with suppress(Rejection, NumericalError, InputError, np.linalg.LinAlgError):
            return verified_ellipsoid(problem, solution, strict=True)
    return None


def _seen_from_the_centre(problem: Problem) -> Model:
    model = at_rest(problem)
    if problem.center is not None:
        return held_at_center(problem, model)
    equilibria = Equilibria.of(model)
    return equilibria.moved_to(equilibria.roomiest())


def _level_set(model: Model, gains: Array) -> EllipsoidSolution | None:
    """The largest one within the limits, if every mode takes it into itself."""
    loops = model.A + model.B @ gains
    mean_loop = loops.mean(axis=0)
    if np.abs(np.linalg.eigvals(mean_loop)).max() > 1 - _LEAST_DECAY:
        return None
    rows = np.vstack([model.F, *(model.J + model.G @ gains)]) / np.r_[model.f, model.g.ravel()][:, None]
    cost = rows.T @ rows  # weighing by the limits gives the level sets their shape
    cost += _LEAST_COST * np.trace(cost) * np.eye(model.n)
    P = solve_discrete_lyapunov(mean_loop.T, cost, method="bilinear")
    frame = np.linalg.cholesky(np.linalg.inv(P))
    frame /= np.linalg.norm(rows @ frame, axis=1).max()
    to_ball = np.linalg.inv(frame)
    contraction = np.linalg.norm(to_ball @ loops @ frame, 2, axis=(1, 2))
    if (contraction + model.uncertainty.radii(to_ball)).max() >= 1:
        return None
    return EllipsoidSolution(model, frame @ frame.T, gains)
