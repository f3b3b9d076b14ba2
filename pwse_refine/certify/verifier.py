"""The one gate through which every set leaves."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial

import numpy as np

from pwse_refine.certify import tolerance
from pwse_refine.certify.ellipsoid import check_ellipsoid
from pwse_refine.certify.piecewise import check_piecewise
from pwse_refine.certify.polytope import check_polytope
from pwse_refine.certify.proof.scene import Scene
from pwse_refine.certify.routes import BREAKDOWNS, first_that_holds
from pwse_refine.certify.verdict import Rejection, Verdict
from pwse_refine.certify.witness.inputs import can_rest, hint
from pwse_refine.errors import InputError
from pwse_refine.sets.base import TOLERANCE, ConvexSet
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.piecewise import PiecewiseSemiEllipsoid
from pwse_refine.sets.polytope import Polytope
from pwse_refine.sets.summed import SummedSet
from pwse_refine.systems.pace import hastened, pace_for
from pwse_refine.systems.problem import Problem


def verify(problem: Problem, safe: ConvexSet) -> Verdict:
    """Prove that the set is control invariant and within the limits, find it within tolerance, or say what fails."""
    try:
        return checked(problem, safe, search=True)
    except Rejection as rejection:
        verdict = rejection.verdict
    if verdict.failed == "invariance" and isinstance(safe, Ellipsoid | PiecewiseSemiEllipsoid):
        with suppress(*BREAKDOWNS, InputError):
            if not can_rest(Scene(problem, safe.center, safe.frame)):
                return Verdict(
                    "equilibrium",
                    f"no input holds the centre still, and {verdict.reason}",
                    verdict.direction,
                    verdict.state,
                )
    return verdict


def checked(problem: Problem, safe: ConvexSet, *, strict: bool = False, search: bool = False) -> Verdict:
    """A true verdict, or a `Rejection`. If `strict`, only a proof will do.

    With `search`, the verifier looks for witnesses that the certificate lacks.
    """
    if not isinstance(problem, Problem):
        raise InputError("problem: expected a Problem, such as load_problem returns")
    if not isinstance(safe, Polytope | Ellipsoid | PiecewiseSemiEllipsoid | SummedSet):
        raise InputError("safe: expected a set, such as load_set returns")
    if safe.n != problem.n:
        raise Rejection("dimension", f"the set has {safe.n} states, but the problem has {problem.n}")
    try:
        with _explaining():
            given = hint(safe.certificate, "pace", ())
            paces = [1.0] if given is None else [float(given), 1.0][: 1 + search]
            first_that_holds(partial(_check_at, pace, problem, safe, 0.0, search) for pace in paces)
        return Verdict(proved=True)
    except Rejection as rejection:
        if strict or rejection.final:
            raise
        unproved = rejection
    try:
        with _explaining():
            scene = Scene(problem, safe.center, safe.frame)
            wider, overshoot = tolerance.widened(problem, safe)
            # A slow plant is hastened, so that the tolerance is a small share of its step.
            pace = pace_for(tolerance.speed(scene), tolerance.SLOW)
            excess = _check_at(pace, wider, safe, TOLERANCE, search)
            tolerance.refute_creeping(scene, safe)
    except Rejection as rejection:
        raise (unproved if rejection.verdict.failed == "precision" else rejection) from None
    return Verdict(excess=max(excess / pace, overshoot, 1e-16))


def _check_at(pace: float, problem: Problem, safe: ConvexSet, growth: float, search: bool) -> float:
    """Prove that each state can be kept within `1 + growth` times the set. Returns a bound on the excess."""
    problem = hastened(problem, pace)
    if isinstance(safe, Polytope):
        return check_polytope(problem, safe, growth)
    if isinstance(safe, Ellipsoid):
        return check_ellipsoid(problem, safe, growth, search)
    assert isinstance(safe, PiecewiseSemiEllipsoid | SummedSet)
    return check_piecewise(problem, safe, growth, search)


@contextmanager
def _explaining() -> Iterator[None]:
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            yield
    except (*BREAKDOWNS, InputError) as error:
        raise Rejection("precision", f"the proof broke down: {error}") from None
