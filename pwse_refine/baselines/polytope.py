"""The invariant polytope: admissible sets of linear gains, grown by backward steps."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.baselines.centring import Centred
from pwse_refine.certify.verdict import Rejection
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.errors import NumericalError
from pwse_refine.geometry import polytopes
from pwse_refine.geometry.halfspaces import Halfspaces, TooManyFacets
from pwse_refine.kernel.admissible import InvariantPolytope, admissible_set, stepped_back
from pwse_refine.kernel.gains import Feedback, lqr_gains, tuned
from pwse_refine.kernel.iterates import Law
from pwse_refine.kernel.trajectories import resting_hull
from pwse_refine.sdp.ellipsoid import solve_ellipsoid
from pwse_refine.sets.polytope import Polytope
from pwse_refine.systems.model import Model
from pwse_refine.systems.problem import Problem


@dataclass(frozen=True, eq=False)
class Starts:
    """Invariant polytopes to step back from, largest first, and the largest that was proved."""

    polytopes: list[InvariantPolytope]
    kept: VerifiedSet | None


def starting_polytopes(problem: Problem, centred: Centred, facets: int) -> Starts:
    """Admissible sets of several gains and of the best one tuned."""
    model, overflows, found = centred.model, 0, []
    for gains in _gains(centred) if centred.resting else ():
        if overflows and len(model.A) > 1 and (overflows := overflows + 1) % 3:
            continue  # with several modes each overflow costs thousands of LPs, so move on to much faster gains
        feedback = Feedback(np.zeros(model.n), np.zeros_like(model.trim), gains)
        try:
            found.append((*admissible_set(model, centred.limits, feedback, facets), feedback))
        except NumericalError as error:
            overflows += isinstance(error, TooManyFacets)
    starts = [polytope for polytope, _, _ in found]
    if len(model.A) == 1 and model.m and found and model.n > 2:
        starts += _tuned_sets(problem, centred, facets, *max(found, key=lambda entry: entry[0].volume))
    starts.sort(key=lambda polytope: -polytope.volume)
    return Starts(starts, _largest_proved(problem, centred, starts))


def _tuned_sets(
    problem: Problem, centred: Centred, facets: int, start: InvariantPolytope, steps: int, feedback: Feedback
) -> list[InvariantPolytope]:
    """Tune while it pays."""
    model, movable = centred.model, problem.center is None and not centred.symmetric
    horizon, best, found = 2 * max(steps, 6), start.volume, []
    wide = model.n > polytopes.MOST_HULL_STATES  # in fewer dimensions backward steps do the rest
    for _ in range(0 if steps > 100 else 4 if wide else 1):
        try:
            better = tuned(model, feedback, horizon, movable)
            found.append(admissible_set(model, centred.limits, better, facets)[0])
        except (NumericalError, np.linalg.LinAlgError):
            horizon = max(4, horizon // 3)
            continue
        if found[-1].volume < 1.01 * best:
            break
        feedback, best = better, found[-1].volume
    return found


def grown_polytope(problem: Problem, centred: Centred, facets: int, starts: Starts) -> VerifiedSet | None:
    """Step back from the largest start, and from the one that has most volume for its facets.

    Where no gain gave a start, a hull of trajectories does.
    """
    model, found = centred.model, list(starts.polytopes)
    if not found and len(model.A) == 1 and model.m and model.n <= polytopes.MOST_HULL_STATES:
        hull = resting_hull(model, min(facets, 300))
        found = [] if hull is None else [InvariantPolytope.measured(hull, Law.unrestricted(model))]
    leanest = sorted(found, key=lambda polytope: len(polytope.rows) / polytope.volume)
    for start in dict.fromkeys(found[:1] + leanest[:1]):
        found += stepped_back(model, centred.limits, start, facets)
    bar = starts.polytopes[0].volume if starts.kept else 0.0
    return _largest_proved(problem, centred, [polytope for polytope in found if polytope.volume > bar])


def _gains(centred: Centred) -> list[Array]:
    """The ellipsoid's own gain may barely contract, so gains with stated rates are tried too."""
    model = centred.model
    if not model.m:
        return [np.zeros((len(model.A), 0, model.n))]
    gains = [] if centred.gains is None else [centred.gains]
    for rate in (0.9995, 0.998, 0.99, 0.95, 0.8) if gains else ():
        with suppress(NumericalError):
            gains.append(solve_ellipsoid(model, rate).gains)
    return gains + lqr_gains(model)


def _largest_proved(problem: Problem, centred: Centred, found: list[InvariantPolytope]) -> VerifiedSet | None:
    for polytope in sorted(found, key=lambda polytope: -polytope.volume)[:6]:
        with suppress(Rejection, NumericalError):
            return verified_polytope(problem, centred, polytope)
    return None


def verified_polytope(problem: Problem, centred: Centred, polytope: InvariantPolytope) -> VerifiedSet:
    model, law = centred.model, polytope.law
    inside = polytope.rows.inner_point()
    # Shrinking towards an equilibrium keeps a set invariant, and leaves the saturated inputs something to spare.
    shrink = 1 - 1e-7 * centred.resting * (not inside.any())
    H, h = _in_user_coordinates(model, polytope.rows, shrink)
    found = Polytope(H, h, model.center + model.W @ inside)
    if model.n > polytopes.MOST_HULL_STATES:
        found.certificate = {
            "trim": (model.trim + model.input_scale * (shrink * law.trim + law.gains @ inside)).tolist(),
            "gains": (model.input_scale[:, None] * law.gains @ np.linalg.inv(model.W)).tolist(),
            "directions": (law.directions * model.input_scale).tolist(),
        }
        if polytope.target is not None:
            target = np.column_stack(_in_user_coordinates(model, polytope.target, shrink))
            found.certificate = {**found.certificate, "target": target.tolist()}
    return VerifiedSet.of(problem, found)


def _in_user_coordinates(model: Model, rows: Halfspaces, shrink: float) -> tuple[Array, Array]:
    H = rows.H @ np.linalg.inv(model.W)
    sizes = np.linalg.norm(H, axis=1)
    return H / sizes[:, None], (shrink * rows.h + H @ model.center) / sizes
