"""Invariant polytopes from linear gains: their admissible sets, grown by backward steps."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np

from pwse_refine.certify.verdict import Rejection
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.errors import NumericalError
from pwse_refine.methods.polytope.admissible import (
    InvariantPolytope,
    admissible_set,
    contracted_set,
    stepped_back,
    volume_in_constant_modes,
)
from pwse_refine.methods.polytope.exporting import polytope_margin, verified_polytope
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.numerics.geometry.halfspaces import Halfspaces, TooManyFacets
from pwse_refine.numerics.geometry.sphere import ball_volume
from pwse_refine.prepare.centring import Centred
from pwse_refine.prepare.ellipsoid_program import solve_ellipsoid
from pwse_refine.prepare.gains import Feedback, lqr_gains, tuned
from pwse_refine.problem.problem import Problem

_INWARDS = 0.5, 0.2, 0.05, 0.0  # see `contracted_set`
_MOST_OVERFLOWS = 2


def by_gains(problem: Problem, centred: Centred, facets: int) -> VerifiedSet | None:
    """Step back from the largest admissible set, and from the one that has most volume for its facets."""
    for margin in dict.fromkeys((polytope_margin(centred), 0.0)):
        # The proof by multipliers has no use for a measured disturbance.
        model = replace(
            centred.model.tightened(margin),
            measured=centred.model.n <= polytopes.MOST_HULL_STATES and centred.model.measured,
        )
        tight = replace(centred, model=model, limits=Halfspaces(centred.limits.H, centred.limits.h * (1 - margin)))
        found = sorted(admissible_sets(problem, tight, facets), key=lambda polytope: -polytope.volume)
        leanest = sorted(found, key=lambda polytope: len(polytope.rows) / polytope.volume)
        for start in dict.fromkeys(found[:1] + leanest[:1]):
            found += stepped_back(model, tight.limits, start, facets)
        if not found and centred.gains is not None and margin:
            return None  # the gains contract, so the margin is not to blame
        ranked = sorted(found, key=lambda polytope: -polytope.volume)
        for polytope, strict in [*product(ranked[:3], [True] * bool(margin)), *product(ranked[:6], [False])]:
            with suppress(Rejection, NumericalError):
                return verified_polytope(problem, centred, polytope, strict)
    return None


def admissible_sets(problem: Problem, centred: Centred, facets: int) -> list[InvariantPolytope]:
    """Of several gains, and of the best one tuned."""
    model = centred.model
    if len(model.A) > 1 and model.n > polytopes.MOST_HULL_STATES:
        return _contracted_sets(centred, facets)
    overflows = 0
    found = []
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
    return starts


def _contracted_sets(centred: Centred, facets: int) -> list[InvariantPolytope]:
    """For several modes in many states. Each try takes seconds, so the first gain that gives a set is kept."""
    found: list[InvariantPolytope] = []
    overflows = 0
    for feedback in _hopeful_gains(centred):
        for inward in _INWARDS:
            try:
                found.append(contracted_set(centred.model, centred.limits, feedback, facets, inward, centred.symmetric))
            except TooManyFacets:
                overflows += 1
                break
            except NumericalError:  # rows that are moved far in may leave no room for the disturbance
                continue
            if 1.4 * len(found[-1].rows) > facets:  # the next would have too many
                break
        if found or overflows == _MOST_OVERFLOWS:
            break
    return found


def _hopeful_gains(centred: Centred) -> list[Feedback]:
    """Those that may beat the ellipsoid. Of the most promising the fastest is first, since it needs fewest facets."""
    model = centred.model
    least = ball_volume(model.n) if centred.ellipsoid else 0.0
    promises = {}
    for gains in _gains(centred) if centred.resting else ():
        feedback = Feedback(np.zeros(model.n), np.zeros_like(model.trim), gains)
        with suppress(NumericalError):
            promises[feedback] = volume_in_constant_modes(model, centred.limits, feedback)

    def rank(feedback: Feedback) -> tuple[bool, float]:
        slowest = np.abs(np.linalg.eigvals(model.A + model.B @ feedback.gains)).max()
        return promises[feedback] < max(promises.values()) / 2, float(slowest)

    return sorted((feedback for feedback, volume in promises.items() if volume > least), key=rank)


def _tuned_sets(
    problem: Problem, centred: Centred, facets: int, start: InvariantPolytope, steps: int, feedback: Feedback
) -> list[InvariantPolytope]:
    """Tune while it pays."""
    model = centred.model
    movable = problem.center is None and not centred.symmetric
    horizon = 2 * max(steps, 6)
    best = start.volume
    found = []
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
        feedback = better
        best = found[-1].volume
    return found


def _gains(centred: Centred) -> list[Array]:
    """The ellipsoid's own gain may barely contract, so gains with stated rates are tried too."""
    model = centred.model
    if not model.m:
        return [np.zeros((len(model.A), 0, model.n))]
    gains = [] if centred.gains is None else [centred.gains]
    for rate in (0.9995, 0.998, 0.99, 0.95, 0.8) if gains and model.n <= 12 else ():
        with suppress(NumericalError):
            gains.append(solve_ellipsoid(model, rate, share=centred.share).gains)
    return gains + lqr_gains(model)
