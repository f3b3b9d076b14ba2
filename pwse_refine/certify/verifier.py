"""The one gate through which every set leaves. It finds witnesses, and the checker gives the verdict."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pwse_refine.certify import escapes, tolerance
from pwse_refine.certify.continuous import checked_in_continuous_time
from pwse_refine.certify.graph import prove_on_graph
from pwse_refine.certify.proofs import prove, with_contraction_as_invariance
from pwse_refine.certify.routes import ProofTask, explaining, first_that_holds
from pwse_refine.certify.stating import checkable, stated_sets
from pwse_refine.certify.structure import Divided, as_product, divided_by_lines
from pwse_refine.certify.verdict import Verdict, moved
from pwse_refine.certify.witness.inputs import hint
from pwse_refine.certify.witness.recession import ray_witnesses, slip
from pwse_refine.check.claim import Goal, goals_of, loop_goal
from pwse_refine.check.errors import BROKE_DOWN, Rejection
from pwse_refine.check.lemmas.lines import across, section_of
from pwse_refine.check.lemmas.steps import contracted, hastened
from pwse_refine.check.problem.posed import PosedProblem
from pwse_refine.check.proof import Proof
from pwse_refine.check.proofs.frame import ProofFrame, View
from pwse_refine.check.sets import Inequalities, WithLines
from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.step_factor import step_factor_to_reach
from pwse_refine.sets.base import TOLERANCE, ConvexSet, Polyhedral
from pwse_refine.sets.kinds import kind_of, known_kind_of
from pwse_refine.sets.polytope import Polytope
from pwse_refine.sets.product import ProductSet

_MERE_ROUNDING = 1e-12  # a set that needs only this much tolerance is told so


def checked(problem: PosedProblem, safe: ConvexSet, *, strict: bool = False, search: bool = False) -> Verdict:
    """A true verdict, or a `Rejection`. If `strict`, only a proof will do.

    With `search`, the verifier tries other ways than the one that the certificate shows.
    """
    return proofs_for(problem, safe, strict=strict, search=search)[0]


def proofs_for(problem: PosedProblem, safe: ConvexSet, *, strict: bool, search: bool) -> tuple[Verdict, list[Proof]]:
    """The same, with the proof for each node."""
    require_arguments(problem, safe)
    if safe.n != problem.n:
        raise Rejection("dimension", f"the set has {safe.n} states, but the problem has {problem.n}")
    with np.errstate(all="ignore"):
        with explaining():
            known = checkable(safe)
            proofs = [Proof(goal) for goal in goals_of(problem, stated_sets(known))]
        if problem.is_plain:
            verdict = _checked_by_parts(proofs[0], known.nodes[0], strict, search)
        else:
            prove_on_graph(problem, proofs, known.nodes, search)
            verdict = Verdict()
    if safe.contradiction:
        raise Rejection("file", safe.contradiction)
    is_proved = all(proof.is_complete for proof in proofs)
    assert is_proved or (verdict.excess and not strict), "a proof was left open"
    return replace(verdict, proved=is_proved), proofs


def require_arguments(problem: object, safe: object) -> None:
    if not isinstance(problem, PosedProblem):
        raise InputError("problem: expected a Problem, such as load_problem returns")
    if kind_of(safe) is None:
        raise InputError("safe: expected a set, such as load_set returns")


def _checked_by_parts(proof: Proof, safe: ConvexSet, strict: bool, search: bool) -> Verdict:
    """Where the set is only within tolerance, the proof stays open and the verdict has an excess."""
    problem = proof.goal.problem
    with explaining():
        product = as_product(problem, safe)
        divided = None if product else divided_by_lines(safe)
    if product is not None:
        return _checked_factors(proof, product, strict, search)
    if problem.continuous:
        return checked_in_continuous_time(proof, safe, _checked_by_parts, strict, search)
    if divided is not None:
        return _checked_across(proof, safe, divided, strict, search)
    return _checked_whole(proof, safe, strict, search)


def _checked_factors(proof: Proof, product: ProductSet, strict: bool, search: bool) -> Verdict:
    verdicts: dict[Proof, Verdict] = {}  # equal factors of equal blocks share their proof
    parts = proof.by("factors", factors=[{"states": states} for states, _ in product.factors])
    for part, (states, safe) in zip(parts, product.factors, strict=True):
        if part not in verdicts:
            with _seen_through(np.eye(product.n)[states], np.eye(product.n)[states], product.center):
                verdicts[part] = _checked_by_parts(part, safe, strict, search)
    each = verdicts.values()
    worst = max(each, key=lambda verdict: verdict.excess)
    if proof.goal.problem.continuous:  # by convexity, each factor is invariant for shorter steps too
        return replace(
            worst, step=min(verdict.step or 0.0 for verdict in each), rate=min(verdict.rate for verdict in each)
        )
    return worst


def _checked_across(proof: Proof, safe: ConvexSet, divided: Divided, strict: bool, search: bool) -> Verdict:
    """A line that is one only up to rounding leaves the set within tolerance, unless states run away along it."""
    problem = proof.goal.problem
    stated = proof.goal.start
    quotient = divided.quotient
    with explaining():
        error = max(divided.error, slip(problem, quotient))
        is_tolerable = not error or (not strict and tolerance.allows_slip(problem, quotient, error))
    if not is_tolerable:
        if isinstance(safe, Polytope):  # its lines may be none, or the input may hold them one way at a time
            return _checked_whole(proof, safe, True, search)
        reason = "a limit sees the set's lines, or the dynamics turn them"
        raise Rejection("invariance", reason, quotient.lines[0], final=True)
    with _seen_through(quotient.M, quotient.embedding.T, 0 * safe.center):
        with explaining():
            rays = ray_witnesses(across(problem, quotient), stated.rays) if isinstance(stated, WithLines) else []
        if not error:
            (part,) = proof.by("lines", lines=divided.lines, rays=rays)
            return _checked_whole(part, divided.section, strict, search)
        assert isinstance(stated, WithLines | Inequalities)
        section = stated.section if isinstance(stated, WithLines) else section_of(stated, quotient)
        verdict = _checked_whole(Proof(loop_goal(across(problem, quotient), section)), divided.section, strict, search)
    reason = "its lines are unseen and stay lines only up to the rounding of the problem's numbers; limit every state"
    return Verdict(reason=reason, excess=max(verdict.excess, error))


def _checked_whole(proof: Proof, safe: ConvexSet, strict: bool, search: bool) -> Verdict:
    given = hint(safe.certificate, "pace", ())  # the files' name for the step factor
    certified_factor = 1.0 if given is None else float(given)
    if certified_factor < 1:
        raise Rejection("certificate", "its pace must be at least 1")
    with explaining():
        task = with_contraction_as_invariance(ProofTask(proof, {proof.goal.start: safe}, search))

    def prove_at(step_factor: float) -> None:
        prove(task if step_factor == 1 else task.after("pace", pace=step_factor))

    try:
        with explaining():
            step_factors = dict.fromkeys([certified_factor, 1.0] if search else [certified_factor])
            first_that_holds(partial(prove_at, step_factor) for step_factor in step_factors)
        return Verdict()
    except Rejection as rejection:
        if strict or rejection.final or not known_kind_of(safe).has_tolerance:
            raise
        unproved = rejection
    try:
        with explaining():
            excess = _excess_within_tolerance(task, certified_factor)
        return Verdict(reason=f"it has no margin for a proof: {unproved}", excess=excess)
    except Rejection as rejection:
        raise (unproved if rejection.failed == BROKE_DOWN else rejection) from None


def _excess_within_tolerance(task: ProofTask, certified_factor: float) -> float:
    """By the same check, on a problem that is relaxed by the amount that this returns."""
    problem = task.problem
    safe = task.safe
    proof_frame = ProofFrame(problem, View(safe.center, safe.frame))
    wider, overshoot = tolerance.widened(problem, safe)
    # A slow plant is hastened, so that the tolerance is a small share of its step.
    step_factor = step_factor_to_reach(tolerance.speed(proof_frame), escapes.SLOW)

    def prove_with(growth: float) -> None:
        trials = dict.fromkeys([max(step_factor, certified_factor), step_factor])
        first_that_holds(partial(_prove_relaxed, task, hastened(wider, trial), growth) for trial in trials)

    growth = TOLERANCE if isinstance(safe, Polyhedral) else tolerance.curved_growth(problem, safe)
    prove_with(growth)
    escapes.refute_creeping(proof_frame, safe)
    escapes.refute_passing_a_limit(problem, safe)
    if task.search and growth > _MERE_ROUNDING:
        with suppress(Rejection):
            prove_with(_MERE_ROUNDING)
            growth = _MERE_ROUNDING
    return max(growth / step_factor, overshoot)


def _prove_relaxed(task: ProofTask, wider: PosedProblem, growth: float) -> None:
    """Each state can be kept within `1 + growth` times the set. On a polytope, some facets get less."""
    stated = task.goal.start
    if isinstance(stated, Inequalities):
        end = replace(stated, h=stated.h + tolerance.facet_allowance(wider, task.safe, growth, task.problem.state))
        goal = Goal(wider, stated, [end] * len(task.goal.ends))
    else:
        goal = loop_goal(contracted(wider.contracting_by(1 + growth), stated.center), stated)
    prove(replace(task, proof=Proof(goal), sets=dict.fromkeys(goal.sets, task.safe), growth=growth))


@contextmanager
def _seen_through(normals: Array, points: Array, rest: Array) -> Iterator[None]:
    """Tell a part's counterexample in all the user's states. Those that it lacks are taken from `rest`."""
    try:
        yield
    except Rejection as rejection:
        direction = None if rejection.direction is None else rejection.direction @ normals
        state = None if rejection.state is None else rest + (rejection.state - points @ rest) @ points
        raise moved(rejection, direction, state) from None
