"""Invariance in continuous time, by way of an Euler step: see `check/lemmas/steps.py`."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pwse_refine.certify.routes import explaining
from pwse_refine.certify.verdict import Verdict
from pwse_refine.certify.witness.inputs import hint
from pwse_refine.check.errors import Rejection
from pwse_refine.check.problem.posed import PosedProblem
from pwse_refine.check.proof import Proof
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.unbounded import UnboundedSet

DiscreteCheck = Callable[[Proof, ConvexSet, bool, bool], Verdict]
# The steps to try, as shares of the plant's shortest time constant. A shorter one asks less, but shows less margin.
_SHARES = 2.0**-4, 2.0**-7, 2.0**-10, 2.0**-13
_SHORTEST_TOLERATED = 2.0**-7  # in a shorter step, the tolerance could hide a real escape


def checked_in_continuous_time(
    proof: Proof, safe: ConvexSet, check: DiscreteCheck, strict: bool, search: bool
) -> Verdict:
    """For the certificate's step, or else for the longest of a few that gives a proof."""
    problem = proof.goal.problem

    def checked_for(step: float, strict: bool) -> Verdict:
        (discrete,) = proof.by("euler step", step=step)
        return replace(check(discrete, safe, strict, search), step=step)

    step = hint(safe.certificate, "step", ())
    if step is not None:
        try:
            return _as_certified(proof, safe, float(step), check, strict, search)
        except Rejection:
            if not search:
                raise
    with explaining():
        steps = [share * _time_constant(problem, safe) for share in _SHARES]
    for trial in steps[:-1]:
        with suppress(Rejection):
            return checked_for(trial, True)
    try:
        return checked_for(steps[-1], True)
    except Rejection as rejection:
        failed = Verdict.of(rejection)
    if not strict:
        with suppress(Rejection):
            return checked_for(steps[0], False)
    reason = failed.reason
    if failed.failed == "invariance":
        reason += f", even for an Euler step of {steps[-1]:.3g}"
    raise Rejection(failed.failed or "", reason, failed.direction, failed.state)


def _as_certified(
    proof: Proof, safe: ConvexSet, step: float, check: DiscreteCheck, strict: bool, search: bool
) -> Verdict:
    given = hint(safe.certificate, "contraction", ())
    factor = 1.0 if given is None else float(given)
    if not (step > 0 and 0.5 <= factor <= 1):
        raise Rejection("certificate", "its step must be positive, and its contraction from 0.5 to 1")
    (discrete,) = proof.by("euler step", step=step, contraction=factor)
    with explaining():
        is_short = not strict and step < _SHORTEST_TOLERATED * _time_constant(proof.goal.problem, safe)
    verdict = check(discrete, safe, strict or is_short, search)
    return replace(verdict, step=step, rate=(1 - factor) / step if proof.is_complete else 0.0)


def _time_constant(problem: PosedProblem, safe: ConvexSet) -> float:
    """A power of two. It is roughly the time in which a state moves by the size of the set."""
    frame = np.eye(problem.n) if isinstance(safe, UnboundedSet) else safe.frame
    unforced = max(np.linalg.norm(np.linalg.solve(frame, mode.A @ frame), 2) for mode in problem.system.modes)
    pushed = max(np.linalg.norm(np.linalg.solve(frame, mode.B)) for mode in problem.system.modes)
    return float(2.0 ** -np.ceil(np.log2(unforced or pushed or 1.0)))
