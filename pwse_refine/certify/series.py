"""A series is invariant under a fixed gain, or with no input."""

from __future__ import annotations

import numpy as np

from pwse_refine.certify.proof.centre import not_inside
from pwse_refine.certify.proof.series import SeriesBounds, prove_invariant
from pwse_refine.certify.routes import Claim
from pwse_refine.certify.verdict import Rejection
from pwse_refine.certify.witness.inputs import hint
from pwse_refine.certify.witness.surrounding import nearest_to_origin
from pwse_refine.numerics.exact.balls import Ball
from pwse_refine.problem.loops import closed
from pwse_refine.problem.problem import Problem
from pwse_refine.sets.series import SeriesSet


def check_series(problem: Problem, series: SeriesSet, claim: Claim) -> float:
    system = problem.system
    if problem.m:
        gain = hint(series.certificate, "gain", (problem.m, problem.n))
        if gain is None:
            raise Rejection("certificate", "a series for a plant with inputs needs its gain")
        system = closed(system, gain)
    bounds = SeriesBounds(series)
    if not bounds.holds_centre(
        np.array([nearest_to_origin(summand) for summand in series.points @ bounds.to_ball.mid.T])
    ):
        raise not_inside()
    limits = system.state
    if len(limits.h):
        rows = Ball.around(limits.exact_H)
        is_within = (rows @ Ball.around(series.exact_center) + bounds.above(rows)).hi <= limits.h
        if not is_within.all():
            row = is_within.argmin()
            raise Rejection("state limits", f"the set is not clearly within {limits.labels[row]}", limits.H[row])
    prove_invariant(bounds, system.modes, problem.disturbance)
    return 0.0
