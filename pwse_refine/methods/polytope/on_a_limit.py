"""A proved polytope where nothing can contract, because every equilibrium lies on a limit.

The facets through the equilibria must then be exact, and the proof is made in rationals. All other facets get slack, in
three ways that leave an equilibrium where it is:

- The steps are made a little longer, so that the true next state lies strictly between a state and its image.
- The limits are drawn a little towards the equilibrium. Those that tie the input and pass through it are turned.
- Each iterate contracts a very little about it. So where a facet meets its own predecessor, the predecessor is the
  tighter, whatever the rounding. That alone would never converge, and the iteration ends once nothing else moves.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.check.arithmetic.balls import EPS
from pwse_refine.check.arithmetic.rationals import product, rational, rounded_up
from pwse_refine.check.errors import Rejection
from pwse_refine.check.problem.ends import stated_ends
from pwse_refine.errors import NumericalError
from pwse_refine.methods.polytope.exporting import exported_polytopes
from pwse_refine.methods.polytope.posed import InvariantPolytopes, PolytopeProblem
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.numerics.solvers.lp import LinearProgram
from pwse_refine.prepare.equilibria import Equilibria, without_drift
from pwse_refine.prepare.graph_model import GraphModel
from pwse_refine.prepare.kernel.iterates import iterated
from pwse_refine.problem.model import Model
from pwse_refine.problem.problem import Problem
from pwse_refine.sets.polytope import Polytope

# Each is the slack of the steps and of the limits, and then the contraction.
_SLACKS = (5e-5, 3e-8), (2e-3, 1e-6), (2e-2, 1e-5)
_WORK = 50_000
_FACET_GROWTH = 4  # the iterates may have this many times the facets of the maximal set, ...
_SPARE_FACETS = 100  # ... and this many more
_ROUNDING = 1e-10  # of the set's size
_TOLERANCE = 1e-8  # of the iteration, beside what the contraction moves


def on_a_limit(posed: PolytopeProblem, rows: Halfspaces, facets: int, step_factor: float = 1.0) -> VerifiedSet | None:
    """`rows` are the maximal set for that step factor. They may be proved as they are, if the numbers are round."""
    model = posed.model
    (limits,) = posed.limits
    at_rest = _at_rest(model)
    rest = np.linalg.solve(model.W, at_rest.center - model.center)
    limits = Halfspaces(limits.H, limits.h - limits.H @ rest)

    def proved(candidate: Halfspaces) -> VerifiedSet:
        (polytope,) = exported_polytopes(posed, InvariantPolytopes.of(posed.plant, [candidate]))
        points = _equilibria_in(at_rest, Halfspaces(candidate.H, candidate.h - candidate.H @ rest))
        return VerifiedSet.of(posed.problem, _exactly_through(posed.problem, polytope, points, model.W), strict=True)

    with suppress(Rejection, NumericalError):
        return proved(rows)
    most_facets = _FACET_GROWTH * len(rows) + _SPARE_FACETS
    for slack, contraction in _SLACKS:
        with suppress(Rejection, NumericalError):
            slackened = at_rest.hastened(step_factor * (1 + slack)).with_limits_drawn_in(slack).tightened(contraction)
            slackened = _with_ties_turned(slackened, slack)
            within = Halfspaces(limits.H, limits.h * (1 - slack)).irredundant()
            tolerance = _TOLERANCE + 4 * contraction * within.h.max()
            plant = GraphModel.of_one_node(slackened)
            (tight,), converged = iterated(plant, [within], most_facets, _WORK, tolerance)
            if not converged or len(tight) > facets:
                continue
            with suppress(Rejection, NumericalError):
                return proved(Halfspaces(tight.H, tight.h + tight.H @ rest))
            wider = _with_further_equilibria(at_rest, tight, slack)
            if len(wider) <= facets:
                return proved(Halfspaces(wider.H, wider.h + wider.H @ rest))
    return None


def _with_further_equilibria(at_rest: Model, rows: Halfspaces, slack: float) -> Halfspaces:
    """The hull with equilibria a little beyond its own. States that must head for those then end strictly inside."""
    points = np.linalg.solve(at_rest.W, (_equilibria_in(at_rest, rows) - at_rest.center).T).T
    for point in points[1:] / (1 - slack / 2):
        # z is in the hull if `z - t point` is in `1 - t` times the polytope, for some t of at least 0.
        room = rows.h - rows.H @ point
        room[np.abs(room) < _ROUNDING] = 0
        lifted = Halfspaces(np.c_[rows.H, room], rows.h) & Halfspaces(-np.eye(len(point) + 1)[-1:], np.zeros(1))
        rows = lifted.without_last().irredundant()
    return rows


def _at_rest(model: Model) -> Model:
    """Seen from the equilibrium with the most room, if the modes share one."""
    if (still := without_drift(model)) is None:
        return model
    equilibria = Equilibria.of(still)
    return equilibria.moved_to(equilibria.roomiest())


def _with_ties_turned(at_rest: Model, slack: float) -> Model:
    """Tied rows through the origin ask for more, in proportion to a state's distance from the limits through it."""
    is_through = (np.abs(at_rest.g) < _ROUNDING).all(axis=0) & at_rest.J.any(axis=1)
    outward = at_rest.F[np.abs(at_rest.f) < _ROUNDING].sum(axis=0)
    return replace(at_rest, J=at_rest.J - slack * np.outer(is_through, outward))


def _equilibria_in(at_rest: Model, rows: Halfspaces) -> Array:
    """In the user's coordinates: the model's own, and then those that lie furthest along each state."""
    points = [at_rest.center]
    moves = at_rest.W @ Equilibria.of(at_rest).states
    moves = moves[:, np.abs(moves).max(axis=0) > 0]
    if moves.size:
        program = LinearProgram(rows.H @ np.linalg.solve(at_rest.W, moves), rows.h + _ROUNDING / 100)
        for aim in unit(np.vstack([moves, -moves])):
            if np.isfinite(program.maximum(aim)):
                points.append(at_rest.center + moves @ program.point)
    return np.array(points)


def _exactly_through(problem: Problem, polytope: Polytope, points: Array, W: Array) -> Polytope:
    """Rows that pass through one of the points but for rounding do so exactly, if they see one coordinate of it."""
    sizes = np.linalg.norm(W, axis=1)
    points = np.where(np.abs(points) > _ROUNDING * sizes, points, 0)
    for ends in stated_ends(problem.state, rational(np.eye(problem.n))):
        points = np.where(np.abs(points - ends) < _ROUNDING * sizes, ends, points)
    H = polytope.H.copy()
    h = polytope.h.copy()
    for row, passed in enumerate(_passes_through(H, h, points, sizes)):
        point = points[passed.argmax()]
        if passed.any() and (H[row] * point).any():
            H[row] /= abs(H[row, np.abs(H[row] * point).argmax()])
            h[row] = float(rounded_up(product(H[[row]], point))[0])
    rows = np.unique(np.vstack([np.c_[H, h], *_limits_through(problem, points[0], sizes)]) + 0.0, axis=0)
    exact = Polytope(rows[:, :-1], rows[:, -1], polytope.center)
    exact.certificate = polytope.certificate
    return exact


def _limits_through(problem: Problem, point: Array, sizes: Array) -> Iterator[Array]:
    """Rounding decides whether the other rows imply these. One that no doubles state is given as a mean of several."""
    limits = problem.state
    for row in np.flatnonzero(_passes_through(limits.H, limits.h, point[None], sizes)):
        limit = np.r_[limits.H[row], limits.h[row]]
        is_rounded = np.r_[limits.exact_H[row] != limits.H[row], False]
        turns = np.diag(limit * 4 * EPS * is_rounded.sum())[is_rounded]
        yield limit + np.vstack([turns, -turns]) if len(turns) else limit[None]


def _passes_through(H: Array, h: Array, points: Array, sizes: Array) -> Array:
    """For each row and each point."""
    return np.asarray(np.abs(H @ points.T - h[:, None]) < _ROUNDING * np.linalg.norm(H * sizes, axis=1)[:, None])
