"""The first step of a run: choose the centre, and the coordinates in which the largest ellipsoid is a ball."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pwse_refine.certify.verdict import Rejection
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.errors import NoSetError, NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.numerics.geometry.sphere import directions
from pwse_refine.prepare.diagnosis import at_rest, examined, held_at_center
from pwse_refine.prepare.ellipsoid_program import EllipsoidSolution, largest_ellipsoid, solve_ellipsoid
from pwse_refine.prepare.equilibria import FLAT, Equilibria, is_symmetric
from pwse_refine.prepare.kernel.horizon import Horizon
from pwse_refine.problem.model import Model
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.scaling import with_unit_inputs
from pwse_refine.sets.ellipsoid import Ellipsoid

_MARGIN = 3e-5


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
    found = None
    if with_ellipsoid and not on_limit:
        found = _whitened(problem, model, movable) or _whitened_in_small_units(problem, model, movable)
    notes: tuple[str, ...] = ()
    if found:
        model = found[0].model
        resting = True
    else:
        resting = not on_limit and _is_inside(model)
        cause = "the search found none that is invariant"
        if on_limit:
            cause = f"every equilibrium lies on the limit {problem.state.labels[Equilibria.of(model).tightest_limit()]}"
        elif not resting:
            cause = "every equilibrium lies on the boundary of the maximal set"
        notes = (f"There is no ellipsoid{'' if resting else ' and no piecewise set'}: {cause}.",)
        model = model if resting else _seen_from_inside(model)
    change = np.linalg.solve(scaled.W, np.c_[model.W, model.center - scaled.center])
    axes = np.vstack([-np.eye(model.n), np.eye(model.n)])
    room = np.r_[-box[0], box[1]] + 0.2
    limits = Halfspaces(model.F, model.f) & Halfspaces(axes @ change[:, :-1], room - axes @ change[:, -1])
    share = found[0].share if found else 0.0
    margin = _margin(model, share) if found else _MARGIN / 10
    gains, ellipsoid = (found[0].gains, found[1]) if found else (None, None)
    return Centred(model, limits.normalised(), resting, symmetric and resting, margin, gains, ellipsoid, share, notes)


def verified_ellipsoid(problem: Problem, solution: EllipsoidSolution, strict: bool = False) -> VerifiedSet:
    """Shrink the ellipsoid by the solver's error until the limits hold, and prove it."""
    model = solution.model
    frame = np.linalg.cholesky(solution.Q)
    gains = solution.gains
    reach = np.linalg.norm(np.vstack([model.F, *(model.J + model.G @ gains)]) @ frame, axis=1)
    used = (reach / np.r_[model.f, model.g.ravel()].clip(FLAT)).max(initial=0)
    frame = model.W @ frame / max(1, used * (1 + 1e-10 + rounding(model)))
    found = Ellipsoid(frame @ frame.T, model.center)
    user_gains = model.input_scale[:, None] * gains @ np.linalg.inv(model.W)
    found.certificate = {"trim": model.trim.tolist(), "gains": user_gains.tolist()}
    return VerifiedSet.of(problem, found, strict=strict)


def rounding(model: Model) -> float:
    """How much of a unit length the user's coordinates lose, with room to spare. It matters far from the origin."""
    return float(1e-14 * (np.abs(np.linalg.inv(model.W)) @ np.abs(model.center)).max())


def _first_centre(model: Model) -> Model:
    """The centre of symmetry if there is one, and otherwise the equilibrium with the most room."""
    equilibria = Equilibria.of(model)
    middle = equilibria.moved_to(equilibria.middle())
    # Rounding leaves the middle a hair away from the user's origin.
    origin = equilibria.model.moved(-np.linalg.solve(model.W, model.center), -model.trim / model.input_scale)
    rests = np.abs(origin.drift).max() < 1e-12
    origin = replace(origin, center=np.zeros(model.n), trim=np.zeros_like(model.trim), drift=np.zeros_like(model.drift))
    for candidate in [origin] * bool(rests) + [middle]:
        if min(candidate.f.min(initial=1), candidate.g.min(initial=1)) > FLAT and is_symmetric(candidate):
            return candidate
    return equilibria.moved_to(equilibria.roomiest())


def _with_room_in_view(model: Model) -> Model:
    """In the units of a very wide limit, the room to a near one looks like none. Then that room becomes the unit."""
    if not len(model.f) or not 1e-13 < (room := model.f.min()) < FLAT:
        return model
    nearest = model.F[model.f.argmin()] @ np.linalg.inv(model.W)
    is_rounding = room < 1e-6 * np.abs(nearest) @ np.abs(model.center)
    return model if is_rounding else with_unit_inputs(model.scaled(room * np.eye(model.n)))


def _whitened_in_small_units(
    problem: Problem, model: Model, movable: bool
) -> tuple[EllipsoidSolution, VerifiedSet] | None:
    """Where the limits are far wider than the inputs can hold, the dynamics give better units."""
    units = at_rest(problem, limit_weight=0.5).W.diagonal()
    shrinking = np.minimum(1, units / np.linalg.norm(model.W, axis=1))
    if shrinking.min() > 1e-2:
        return None
    return _whitened(problem, model.scaled(np.diag(shrinking)), movable)


def _whitened(problem: Problem, model: Model, movable: bool) -> tuple[EllipsoidSolution, VerifiedSet] | None:
    """Solve, make the answer the unit ball, and repeat until it stays there."""
    model = with_unit_inputs(model.scaled(np.eye(model.n) * min(1, 10 * model.f.min(initial=1))))  # if near a limit
    start = model.W
    share = 0.0
    for attempt in range(25):
        try:
            # The best share hardly depends on the coordinates, so it is sought twice at most.
            searches = attempt < 1 + (model.n < 7)
            solution = (
                largest_ellipsoid(model, movable) if searches else solve_ellipsoid(model, movable=movable, share=share)
            )
            frame = np.linalg.cholesky(solution.Q)
            share = solution.share
        except (NumericalError, np.linalg.LinAlgError):
            if attempt:
                break
            return None
        model = with_unit_inputs(solution.model.scaled(frame))
        if np.linalg.svd(np.linalg.solve(start, model.W), compute_uv=False)[-1] < 1e-6 or model.f.min(initial=1) <= 0:
            return None
        if abs(np.log(frame.diagonal()).sum()) < 1e-3:
            break
    # A proof needs a margin. Where a marginal mode forbids one, the tolerance must do.
    for margin, strict in ((1e-7 + rounding(model), True), (1e-5, True), (0.0, False)):
        with suppress(NumericalError, Rejection):
            solution = solve_ellipsoid(model, 1 - margin, share=share)
            if np.linalg.det(solution.Q) > 0.25:
                return solution, verified_ellipsoid(problem, solution, strict)
    return None


def _margin(model: Model, share: float) -> float:
    """The largest margin that costs the ellipsoid next to nothing. A marginal mode allows none."""
    for margin in (_MARGIN, _MARGIN / 3, _MARGIN / 10, _MARGIN / 30):
        try:
            loss = -np.linalg.slogdet(solve_ellipsoid(model, 1 - margin, share=share).Q)[1] / 2
        except NumericalError:
            continue
        if abs(loss) < (4e-4 if margin > _MARGIN / 20 else 0.1):
            return margin
    return _MARGIN / 10 if share else 0.0  # a disturbance leaves no mode marginal


def _is_inside(model: Model) -> bool:
    horizon = Horizon(model, 30 * model.n)
    try:
        return all(horizon.cut(axis)[0] < 1e4 for axis in np.vstack([np.eye(model.n), -np.eye(model.n)]))
    except NumericalError:
        return False


def _seen_from_inside(model: Model) -> Model:
    """Move the origin to the middle of a deep iterate."""
    aims = np.vstack([np.eye(model.n), -np.eye(model.n), directions(model.n, 64)])
    points = Horizon(model, 30 * model.n).extremes(aims)
    middle = points.mean(axis=0)
    if np.linalg.svd(points - middle, compute_uv=False)[-1] < 1e-5:
        raise NoSetError("state: the maximal set has no interior: the limits can be kept only on a flat set of states")
    return model.moved(middle, np.zeros_like(model.trim))
