"""The one gate through which every set leaves."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pwse_refine.certify import escapes, tolerance
from pwse_refine.certify.continuous import checked_in_continuous_time
from pwse_refine.certify.graph import checked_on_graph
from pwse_refine.certify.posing import posed_for
from pwse_refine.certify.proof import recession
from pwse_refine.certify.proof.frame import ProofFrame, View
from pwse_refine.certify.proofs import prove
from pwse_refine.certify.routes import BREAKDOWNS, Claim, explaining, first_that_holds, with_contraction_as_invariance
from pwse_refine.certify.structure import as_product, section_of
from pwse_refine.certify.verdict import BROKE_DOWN, Rejection, Verdict
from pwse_refine.certify.witness.inputs import can_rest, hint
from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact.rationals import floats_forbidden
from pwse_refine.numerics.geometry.quotient import Quotient
from pwse_refine.problem.blocks import TiedFactors, factor
from pwse_refine.problem.limits import Limits
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.step_factor import hastened, step_factor_to_reach
from pwse_refine.sets.base import TOLERANCE, ConvexSet, Polyhedral
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.kinds import kind_of, known_kind_of
from pwse_refine.sets.piecewise import PiecewiseSemiEllipsoid
from pwse_refine.sets.polytope import Polytope
from pwse_refine.sets.product import ProductSet
from pwse_refine.sets.tables import set_table
from pwse_refine.sets.unbounded import UnboundedSet


def verify(problem: Problem, safe: ConvexSet, *, strict: bool = True) -> Verdict:
    """Prove that a set is control invariant and lies within the limits.

    Args:
        problem: The plant and its limits.
        safe: The set; on a graph, the sets of all nodes.
        strict: Whether only a proof passes. Otherwise a set that is within tolerance passes too.

    Returns:
        A verdict, which is true if the set passes. Its `proved` is false if the set is only within
        tolerance. A false verdict has `failed` and `reason`, and a `state` or a `direction` where there is
        one.

    Examples:
        >>> pwse_refine.verify(problem, safe).proved
        True
    """
    _require_arguments(problem, safe)
    problem = posed_for(problem, safe)
    try:
        verdict = checked(problem, safe, search=True)
    except Rejection as rejection:
        return _explained(problem, safe, rejection.verdict)
    return verdict.as_refusal() if strict and not verdict.proved else verdict


def _require_arguments(problem: object, safe: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError("problem: expected a Problem, such as load_problem returns")
    if kind_of(safe) is None:
        raise InputError("safe: expected a set, such as load_set returns")


def _explained(problem: Problem, safe: ConvexSet, verdict: Verdict) -> Verdict:
    """A centre that cannot rest is the likely cause of a curved set's escape."""
    is_curved = isinstance(safe, Ellipsoid | PiecewiseSemiEllipsoid)
    if verdict.failed == "invariance" and is_curved and problem.is_plain and not problem.continuous:
        with suppress(*BREAKDOWNS, InputError), np.errstate(all="ignore"):
            if not can_rest(ProofFrame(problem, View(safe.center, safe.frame))):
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
    _require_arguments(problem, safe)
    if safe.n != problem.n:
        raise Rejection("dimension", f"the set has {safe.n} states, but the problem has {problem.n}")
    if len(safe.nodes) != problem.graph.count:
        raise Rejection("nodes", f"it has sets for {len(safe.nodes)} nodes, but the problem has {problem.graph.count}")
    with floats_forbidden(), np.errstate(all="ignore"):
        if not problem.is_plain:
            verdict = checked_on_graph(problem, safe.nodes, search)
        else:
            verdict = _checked_by_parts(problem, safe.nodes[0], strict, search)
    if safe.contradiction:
        raise Rejection("file", safe.contradiction)
    return verdict


def _checked_by_parts(problem: Problem, safe: ConvexSet, strict: bool, search: bool) -> Verdict:
    with explaining():
        product = as_product(problem, safe)
        divided = None if product else section_of(safe)
    if product is not None:
        return _checked_factors(problem, product, strict, search)
    if problem.continuous:
        return checked_in_continuous_time(problem, safe, _checked_by_parts, strict, search)
    if divided is not None:
        return _checked_across(problem, safe, *divided, strict, search)
    return _checked_whole(problem, safe, strict, search)


def _checked_factors(problem: Problem, product: ProductSet, strict: bool, search: bool) -> Verdict:
    verdicts: dict[str, Verdict] = {}  # equal factors of equal blocks are proved once
    for states, part in product.factors:
        try:
            block = factor(problem, states)
        except TiedFactors as error:
            raise Rejection("factors", error.reason) from None
        # The table of a set with lines is rounded, so it does not tell two such sets apart.
        claim = block.fingerprint + repr(states if isinstance(part, UnboundedSet) else set_table(part))
        if claim not in verdicts:
            with _seen_through(np.eye(problem.n)[states], np.eye(problem.n)[states], product.center):
                verdicts[claim] = checked(block, part, strict=strict, search=search)
    parts = verdicts.values()
    verdict = max(parts, key=lambda each: (not each.proved, each.excess))
    if problem.continuous:  # by convexity, each factor is invariant for shorter steps too
        return replace(verdict, step=min(each.step or 0.0 for each in parts), rate=min(each.rate for each in parts))
    return verdict


def _checked_across(
    problem: Problem, safe: ConvexSet, section: ConvexSet, quotient: Quotient, error: float, strict: bool, search: bool
) -> Verdict:
    """A line that is one only up to rounding leaves the set within tolerance, unless states run away along it."""
    with explaining():
        error = max(error, recession.slip(problem, quotient))
        is_tolerable = not error or (not strict and tolerance.allows_slip(problem, quotient, error))
    if not is_tolerable:
        if isinstance(safe, Polytope):  # its lines may be none, or the input may hold them one way at a time
            return _checked_whole(problem, safe, True, search)
        reason = "a limit sees the set's lines, or the dynamics turn them"
        raise Rejection("invariance", reason, quotient.lines[0], final=True)
    reduced = recession.across(problem, quotient)
    with _seen_through(quotient.M, quotient.embedding.T, 0 * safe.center):
        if isinstance(safe, UnboundedSet):
            with explaining():
                recession.prove_rays(reduced, safe.exact_recession)
        verdict = _checked_whole(reduced, section, strict, search)
    if not error:
        return verdict
    reason = "its lines are unseen and stay lines only up to the rounding of the problem's numbers; limit every state"
    return Verdict(reason=reason, excess=max(verdict.excess, error))


def _checked_whole(problem: Problem, safe: ConvexSet, strict: bool, search: bool) -> Verdict:
    given = hint(safe.certificate, "pace", ())  # the files' name for the step factor
    certified_factor = 1.0 if given is None else float(given)
    if certified_factor < 1:
        raise Rejection("certificate", "its pace must be at least 1")
    with explaining():
        problem = with_contraction_as_invariance(problem, safe, [safe] * len(problem.modes))
    try:
        with explaining():
            step_factors = dict.fromkeys([certified_factor, 1.0] if search else [certified_factor])
            first_that_holds(
                partial(_check_at, step_factor, problem, safe, 0.0, search, problem.state)
                for step_factor in step_factors
            )
        return Verdict(proved=True)
    except Rejection as rejection:
        if strict or rejection.final or not known_kind_of(safe).has_tolerance:
            raise
        unproved = rejection
    try:
        with explaining():
            excess = _excess_within_tolerance(problem, safe, certified_factor, search)
        return Verdict(reason=f"it has no margin for a proof: {unproved.verdict.reason}", excess=excess)
    except Rejection as rejection:
        raise (unproved if rejection.failed == BROKE_DOWN else rejection) from None


def _excess_within_tolerance(problem: Problem, safe: ConvexSet, certified_factor: float, search: bool) -> float:
    proof_frame = ProofFrame(problem, View(safe.center, safe.frame))
    wider, overshoot = tolerance.widened(problem, safe)
    growth = TOLERANCE if isinstance(safe, Polyhedral) else tolerance.curved_growth(problem, safe)
    # A slow plant is hastened, so that the tolerance is a small share of its step.
    step_factor = step_factor_to_reach(tolerance.speed(proof_frame), escapes.SLOW)
    step_factors = dict.fromkeys([max(step_factor, certified_factor), step_factor])
    excess = first_that_holds(
        partial(_check_at, trial, wider, safe, growth, search, problem.state) for trial in step_factors
    )
    escapes.refute_creeping(proof_frame, safe)
    escapes.refute_passing_a_limit(problem, safe)
    return max(excess / step_factor, overshoot, 1e-16)


def _check_at(
    step_factor: float, problem: Problem, safe: ConvexSet, growth: float, search: bool, stated: Limits
) -> float:
    """Prove that each state can be kept within `1 + growth` times the set. Returns a bound on the excess."""
    return prove(hastened(problem, step_factor), safe, Claim([safe] * len(problem.modes), growth, search, stated))


@contextmanager
def _seen_through(normals: Array, points: Array, rest: Array) -> Iterator[None]:
    """Tell a part's counterexample in all the user's states. Those that it lacks are taken from `rest`."""
    try:
        yield
    except Rejection as rejection:
        verdict = rejection.verdict
        direction = None if verdict.direction is None else verdict.direction @ normals
        state = None if verdict.state is None else rest + (verdict.state - points @ rest) @ points
        raise rejection.at(direction, state) from None
