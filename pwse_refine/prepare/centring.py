"""The first step of a run: choose the centre, and the coordinates in which the largest ellipsoid is a ball."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.check.errors import Rejection
from pwse_refine.errors import NoSetError, NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.numerics.geometry.sphere import directions
from pwse_refine.prepare.diagnosis import at_rest, examined, held_at_center
from pwse_refine.prepare.ellipsoid_program import EllipsoidSolution, share_searches, solve_ellipsoid
from pwse_refine.prepare.equilibria import FLAT, LOW_LIMIT_WEIGHT, Equilibria, is_symmetric, least_room
from pwse_refine.prepare.graph.ellipsoid_program import Goal, NodeEllipsoids
from pwse_refine.prepare.graph.models import limits_of
from pwse_refine.prepare.graph.whitening import Whitening, exported_ellipsoid, whitened
from pwse_refine.prepare.graph_model import GraphModel
from pwse_refine.prepare.kernel.horizon import Horizon
from pwse_refine.problem.model import Model
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.scaling import with_unit_inputs

_MARGIN = 3e-5  # the largest by which sets are made to contract
_MARGIN_COSTS = (1, 4e-4), (3, 4e-4), (10, 4e-4), (30, 0.1)  # divisors of it, and the log volume that each may cost
_SAFE_MARGIN = _MARGIN / 10  # where no ellipsoid can tell
_PROOF_MARGINS = 1e-7, 1e-5  # to try in turn, for the ellipsoid itself
_LEAST_DETERMINANT = 0.25  # of that ellipsoid's shape. With less, the unit ball was only invariant within tolerance.
_MOST_PASSES = 25
_SETTLED = 1e-3  # the change in the logarithm of the volume
_LEAST_WIDTH = 1e-6
_NEAR_A_LIMIT = 10  # the first unit is at most this many times the room
_POOR_UNITS = 1e-2  # units from the dynamics are tried if they are smaller by this factor
_SPARE = 0.2  # between the maximal set's box and the one that closes the limits
_DEPTH_FOR_A_STATE = 30  # of the iterate that stands in for the maximal set
_THINNEST = 1e-4  # of that iterate around the centre, for the centre to count as inside it
_INSIDE_LIMITS = 1e-10  # the share by which an ellipsoid keeps off its limits
_ROUNDING = 1e-14
_AT_REST = 1e-12  # the drift
_NO_ROOM = 1e-13
_ROOM_BY_ROUNDING = 1e-6  # beside the distance from the origin
_AIMS = 64  # beside the axes
_FLAT_ITERATE = 1e-5  # the least singular value of its furthest points


@dataclass(frozen=True, eq=False)
class Centred:
    model: Model
    limits: Halfspaces  # X, closed where it is open by a box that the maximal set does not touch
    resting: bool  # whether the origin is an equilibrium strictly inside the maximal set
    symmetric: bool
    margin: float
    gains: Array | None  # they keep the unit ball invariant
    ellipsoid: VerifiedSet | None
    share: float  # of the ellipsoid's contraction, which the disturbance takes
    notes: tuple[str, ...] = ()


def centred(problem: Problem, with_ellipsoid: bool = True) -> Centred:
    scaled, box = examined(problem)
    model = _with_room_in_view(_first_centre(scaled) if problem.center is None else held_at_center(problem, scaled))
    on_limit = model.f.min(initial=1) < FLAT
    symmetric = not on_limit and is_symmetric(model)
    movable = problem.center is None and not symmetric
    if with_ellipsoid and not on_limit:
        ball = _unit_ball(problem, model, movable) or _unit_ball_in_small_units(problem, model, movable)
        if ball:
            model = ball.solution.model
            limits = _closed_limits(model, scaled, box)
            margin = _margin(model, ball.share)
            return Centred(model, limits, True, symmetric, margin, ball.solution.gains, ball.verified, ball.share)
    resting = not on_limit and _is_inside(model)
    if resting:
        note = "There is no ellipsoid: the search found none that is invariant."
    else:
        place = "the boundary of the maximal set"
        if on_limit:
            place = f"the limit {problem.state.labels[Equilibria.of(model).tightest_limit()]}"
        note = f"There is no ellipsoid and no piecewise set: every equilibrium lies on {place}."
        model = _seen_from_inside(model)
    limits = _closed_limits(model, scaled, box)
    return Centred(model, limits, resting, symmetric and resting, _SAFE_MARGIN, None, None, 0.0, (note,))


def _closed_limits(model: Model, scaled: Model, box: Array) -> Halfspaces:
    """The `box` around the maximal set is in the coordinates of `scaled`."""
    change = np.linalg.solve(scaled.W, np.c_[model.W, model.center - scaled.center])
    axes = np.vstack([-np.eye(model.n), np.eye(model.n)])
    room = np.r_[-box[0], box[1]] + _SPARE
    return (limits_of(model) & Halfspaces(axes @ change[:, :-1], room - axes @ change[:, -1])).normalised()


def verified_ellipsoid(problem: Problem, solution: EllipsoidSolution, strict: bool = False) -> VerifiedSet:
    """Shrink the ellipsoid by the solver's error until the limits hold, and prove it."""
    model = solution.model
    frame = np.linalg.cholesky(solution.Q)
    reach = np.linalg.norm(np.vstack([model.F, *(model.J + model.G @ solution.gains)]) @ frame, axis=1)
    used = (reach / np.r_[model.f, model.g.ravel()].clip(FLAT)).max(initial=0)
    frame /= max(1, used * (1 + _INSIDE_LIMITS + rounding(model)))
    return VerifiedSet.of(problem, exported_ellipsoid(model, frame, solution.gains), strict=strict)


def rounding(model: Model) -> float:
    """How much of a unit length the user's coordinates lose, with room to spare. It matters far from the origin."""
    return float(_ROUNDING * (np.abs(np.linalg.inv(model.W)) @ np.abs(model.center)).max())


def _first_centre(model: Model) -> Model:
    """The centre of symmetry if there is one, and otherwise the equilibrium with the most room."""
    equilibria = Equilibria.of(model)
    middle = equilibria.moved_to(equilibria.middle())
    # Rounding leaves the middle a hair away from the user's origin.
    origin = equilibria.model.moved(-np.linalg.solve(model.W, model.center), -model.trim / model.input_scale)
    rests = np.abs(origin.drift).max() < _AT_REST
    origin = replace(origin, center=np.zeros(model.n), trim=np.zeros_like(model.trim), drift=np.zeros_like(model.drift))
    for candidate in (origin, middle) if rests else (middle,):
        if least_room(candidate) > FLAT and is_symmetric(candidate):
            return candidate
    return equilibria.moved_to(equilibria.roomiest())


def _with_room_in_view(model: Model) -> Model:
    """In the units of a very wide limit, the room to a near one looks like none. Then that room becomes the unit."""
    if not len(model.f) or not _NO_ROOM < (room := model.f.min()) < FLAT:
        return model
    nearest = model.F[model.f.argmin()] @ np.linalg.inv(model.W)
    is_rounding = room < _ROOM_BY_ROUNDING * np.abs(nearest) @ np.abs(model.center)
    return model if is_rounding else with_unit_inputs(model.scaled(room * np.eye(model.n)))


class _Ball(NamedTuple):
    """An ellipsoid, in coordinates in which it is about the unit ball."""

    solution: EllipsoidSolution
    verified: VerifiedSet
    share: float


@dataclass(frozen=True, eq=False)
class _OneNode:
    """Coordinates for the whitening."""

    model: Model

    @property
    def plant(self) -> GraphModel:
        return GraphModel.of_one_node(self.model)

    def fitted_to(self, ellipsoids: NodeEllipsoids) -> _OneNode:
        moved = self.model.moved(ellipsoids.state_moves[0], ellipsoids.input_moves)
        return _OneNode(with_unit_inputs(moved.scaled(np.linalg.cholesky(ellipsoids.shapes[0]))))


def _unit_ball_in_small_units(problem: Problem, model: Model, movable: bool) -> _Ball | None:
    """Where the limits are far wider than the inputs can hold, the dynamics give better units."""
    units = at_rest(problem, LOW_LIMIT_WEIGHT).W.diagonal()
    shrinking = np.minimum(1, units / np.linalg.norm(model.W, axis=1))
    if shrinking.min() > _POOR_UNITS:
        return None
    return _unit_ball(problem, model.scaled(np.diag(shrinking)), movable)


def _unit_ball(problem: Problem, model: Model, movable: bool) -> _Ball | None:
    unit = min(1, _NEAR_A_LIMIT * model.f.min(initial=1))
    start = _OneNode(with_unit_inputs(model.scaled(unit * np.eye(model.n))))
    tuning = Whitening(share_searches(model.n), _MOST_PASSES, _SETTLED / model.n, _LEAST_WIDTH)
    try:
        coordinates, share = whitened(start, Goal(movable=movable), tuning)
    except NumericalError:
        return None
    model = coordinates.model
    # A proof needs a margin. Where a marginal mode forbids one, the tolerance must do.
    for margin in (_PROOF_MARGINS[0] + rounding(model), _PROOF_MARGINS[1], 0.0):
        with suppress(NumericalError, Rejection):
            solution = solve_ellipsoid(model, 1 - margin, share=share)
            if np.linalg.det(solution.Q) > _LEAST_DETERMINANT:
                return _Ball(solution, verified_ellipsoid(problem, solution, strict=margin > 0), share)
    return None


def _margin(model: Model, share: float) -> float:
    """The largest margin that costs the ellipsoid next to nothing. A marginal mode allows none."""
    for divisor, most_loss in _MARGIN_COSTS:
        margin = _MARGIN / divisor
        with suppress(NumericalError):
            loss = -np.linalg.slogdet(solve_ellipsoid(model, 1 - margin, share=share).Q)[1] / 2
            if abs(loss) < most_loss:
                return margin
    return _SAFE_MARGIN if share else 0.0  # a disturbance leaves no mode marginal


def _is_inside(model: Model) -> bool:
    horizon = Horizon(model, _DEPTH_FOR_A_STATE * model.n)
    try:
        return all(horizon.cut(axis)[0] < 1 / _THINNEST for axis in np.vstack([np.eye(model.n), -np.eye(model.n)]))
    except NumericalError:
        return False


def _seen_from_inside(model: Model) -> Model:
    """Move the origin to the middle of a deep iterate."""
    aims = np.vstack([np.eye(model.n), -np.eye(model.n), directions(model.n, _AIMS)])
    points = Horizon(model, _DEPTH_FOR_A_STATE * model.n).extremes(aims)
    middle = points.mean(axis=0)
    if np.linalg.svd(points - middle, compute_uv=False)[-1] < _FLAT_ITERATE:
        raise NoSetError("state: the maximal set has no interior: the limits can be kept only on a flat set of states")
    return model.moved(middle, np.zeros_like(model.trim))
