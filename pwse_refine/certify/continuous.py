"""Invariance in continuous time, by way of an Euler step: see `problem/euler.py`."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pwse_refine.certify.routes import explaining
from pwse_refine.certify.verdict import Rejection, Verdict
from pwse_refine.certify.witness.inputs import hint
from pwse_refine.problem.contraction import contracted
from pwse_refine.problem.euler import euler
from pwse_refine.problem.problem import Problem
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.unbounded import UnboundedSet

DiscreteCheck = Callable[[Problem, ConvexSet, bool, bool], Verdict]
# The steps to try, as shares of the plant's shortest time constant. A shorter one asks less, but shows less margin.
_SHARES = 2.0**-4, 2.0**-7, 2.0**-10, 2.0**-13
_SHORTEST_TOLERATED = 2.0**-7  # in a shorter step, the tolerance could hide a real escape


def checked_in_continuous_time(
    problem: Problem, safe: ConvexSet, check: DiscreteCheck, strict: bool, search: bool
) -> Verdict:
    """For the certificate's step, or else for the longest of a few that gives a proof."""
    step = hint(safe.certificate, "step", ())
    if step is not None:
        try:
            return _as_certified(problem, safe, float(step), check, strict, search)
        except Rejection:
            if not search:
                raise
    with explaining():
        steps = [share * _time_constant(problem, safe) for share in _SHARES]
    for trial in steps[:-1]:
        with suppress(Rejection):
            return replace(check(euler(problem, trial), safe, True, search), step=trial)
    try:
        return replace(check(euler(problem, steps[-1]), safe, True, search), step=steps[-1])
    except Rejection as rejection:
        failed = rejection.verdict
    if not strict:
        with suppress(Rejection):
            return replace(check(euler(problem, steps[0]), safe, False, search), step=steps[0])
    reason = failed.reason
    if failed.failed == "invariance":
        reason += f", even for an Euler step of {steps[-1]:.3g}"
    raise Rejection(failed.failed or "", reason, failed.direction, failed.state)


def _as_certified(
    problem: Problem, safe: ConvexSet, step: float, check: DiscreteCheck, strict: bool, search: bool
) -> Verdict:
    given = hint(safe.certificate, "contraction", ())
    factor = 1.0 if given is None else float(given)
    if not (step > 0 and 0.5 <= factor <= 1):
        raise Rejection("certificate", "its step must be positive, and its contraction from 0.5 to 1")
    discrete = euler(problem, step)
    if factor < 1:
        discrete = contracted(discrete.contracting_by(factor), safe.exact_center)
    with explaining():
        is_short = not strict and step < _SHORTEST_TOLERATED * _time_constant(problem, safe)
    verdict = check(discrete, safe, strict or is_short, search)
    return replace(verdict, step=step, rate=(1 - factor) / step if verdict.proved else 0.0)


def _time_constant(problem: Problem, safe: ConvexSet) -> float:
    """A power of two. It is roughly the time in which a state moves by the size of the set."""
    frame = np.eye(problem.n) if isinstance(safe, UnboundedSet) else safe.frame
    unforced = max(np.linalg.norm(np.linalg.solve(frame, A @ frame), 2) for A, _ in problem.modes)
    pushed = max(np.linalg.norm(np.linalg.solve(frame, B)) for _, B in problem.modes)
    return float(2.0 ** -np.ceil(np.log2(unforced or pushed or 1.0)))
