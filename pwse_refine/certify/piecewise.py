"""Choose a proof for a piecewise set, and find its witnesses."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from pwse_refine.certify.bodies import body_of, reference, screened_frame
from pwse_refine.certify.proof import piecewise as proof
from pwse_refine.certify.proof.centre import not_inside
from pwse_refine.certify.proof.frame import ProofFrame, View
from pwse_refine.certify.proof.piecewise import Body
from pwse_refine.certify.routes import Claim, Route, first_that_holds
from pwse_refine.certify.verdict import Rejection, breakdown
from pwse_refine.certify.witness.inputs import covering_shares, hint
from pwse_refine.certify.witness.laws import law_by_cuts
from pwse_refine.certify.witness.surrounding import nearest_to_origin
from pwse_refine.errors import InputError
from pwse_refine.numerics.exact.balls import Ball
from pwse_refine.numerics.geometry.sphere import directions
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.untying import untied
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.piecewise import PiecewiseSemiEllipsoid
from pwse_refine.sets.summed import SummedSet
from pwse_refine.sets.tables import set_from_table

_SHADOW = 3e-8  # by how much a set and the shadow of its lifted set may differ
_GAIN_DIRECTIONS = 2048  # besides the fan's rays, along which a gain is fitted


class _Seen(NamedTuple):
    view: View
    body: Body


def check_piecewise(problem: Problem, safe: PiecewiseSemiEllipsoid | SummedSet, claim: Claim) -> float:
    """If the claim asks for a search, a set that came with no certificate may be proved by a fitted gain."""
    growth = claim.growth
    search = claim.search
    proof_frame, body, ends = _staged(problem, claim.prepared(_seen, safe), claim.prepared_ends(_seen))
    proof_frame.check_limits(body.heights(proof_frame.F))
    blind = problem.m > 0 and problem.disturbance.varies and not problem.disturbance.measured
    coupled = not problem.mode_known or len(problem.joint.h) > 0

    def informed() -> float:
        proof.prove_informed(proof_frame, body, ends, growth)
        return growth

    def into_core() -> float:
        anchor = hint(safe.certificate, "anchor", (problem.disturbance.size,))
        anchor = problem.disturbance.middle if anchor is None else anchor
        shares = covering_shares(proof_frame, [end.plus.mid for end in ends], anchor)
        proof.prove_into_core(proof_frame, body, ends, growth, anchor, shares)
        return growth

    def by_gain() -> float:
        informed()  # it is necessary, and its counterexamples are true ones
        aims = [np.vstack([end.g.fan.rays, directions(problem.n, _GAIN_DIRECTIONS)]) for end in ends]
        planes = [Y / end.heights(Ball(Y))[:, None] for Y, end in zip(aims, ends, strict=True)]
        for group in proof_frame.groups:
            try:
                law = law_by_cuts(proof_frame, group, safe, planes)
                proof.prove_under_law(proof_frame, group, body, ends, growth, law)
            except Rejection:
                reason = "no linear gain keeps it inside, and no certificate shows another way"
                raise Rejection("invariance", reason, modes=group) from None
        return growth

    routes: list[Route] = []
    is_lifted = "lifted" in safe.certificate
    if (
        problem.mode_known
        and not is_lifted
        and all(end is safe for end in claim.ends)
        and (stricter := untied(problem))
    ):
        routes.append(partial(_untied, stricter, safe, claim))
    if not coupled and isinstance(safe, SummedSet) and not problem.disturbance.measured and problem.disturbance.varies:
        routes.append(into_core)
    if not blind and not coupled:
        if search or not routes:
            routes.append(informed)
    elif is_lifted and not isinstance(safe, SummedSet):
        routes.append(partial(_as_shadow, problem, safe, claim))
    elif search or not routes:
        routes.append(by_gain)
    return first_that_holds(routes)


def _untied(problem: Problem, safe: PiecewiseSemiEllipsoid | SummedSet, claim: Claim) -> float:
    """That problem asks for more, so a failure there settles nothing."""
    try:
        return check_piecewise(problem, safe, claim)
    except Rejection as rejection:
        if not claim.search:
            raise
        raise breakdown(rejection) from None


def _seen(safe: PiecewiseSemiEllipsoid | SummedSet) -> _Seen:
    core = safe.core if isinstance(safe, SummedSet) else safe
    view = View(core.exact_center, screened_frame(core))
    if not isinstance(safe, SummedSet):
        return _Seen(view, body_of(view, core, np.zeros((1, safe.n))))
    body = body_of(view, core, safe.plus)
    center = view.inverse @ Ball.around(safe.exact_center - core.exact_center)
    if not any(body.holds(center, nearest_to_origin(points)) for points in (safe.spread, body.plus.mid - center.mid)):
        raise not_inside()
    return _Seen(view, body)


def _staged(problem: Problem, start: _Seen, ends: list[_Seen]) -> tuple[ProofFrame, Body, list[Body]]:
    return ProofFrame(problem, start.view, [end.view for end in ends]), start.body, [end.body for end in ends]


def _as_shadow(problem: Problem, safe: PiecewiseSemiEllipsoid, claim: Claim) -> float:
    """Each set is the shadow of a set of (x, u), and those are invariant for a free next u."""
    lifted = {
        shadow: _lifted(problem, shadow, claim.prepared(_seen, shadow)) for shadow in dict.fromkeys([safe, *claim.ends])
    }
    proof_frame, body, ends = _staged(proof.lifted_problem(problem), lifted[safe], [lifted[end] for end in claim.ends])
    try:
        proof_frame.check_limits(body.heights(proof_frame.F))
        proof.prove_informed(proof_frame, body, ends, claim.growth)
    except Rejection as rejection:  # it speaks of a pair (x, u), and so names no state that must leave
        raise rejection.at(None, None) from None
    return claim.growth


def _lifted(problem: Problem, safe: PiecewiseSemiEllipsoid | SummedSet, shadow: _Seen) -> _Seen:
    if isinstance(safe, SummedSet):
        raise Rejection("certificate", "a summed set is not the shadow of a lifted set")
    try:
        lifted = set_from_table(safe.certificate.get("lifted"))
    except InputError as error:
        raise Rejection("certificate", f"the lifted set is malformed: {error}") from None
    if isinstance(lifted, Ellipsoid):
        lifted = PiecewiseSemiEllipsoid.from_ellipsoid(lifted)
    fits = isinstance(lifted, PiecewiseSemiEllipsoid) and lifted.n == problem.n + problem.m
    if not fits or (lifted.exact_center[: problem.n] != shadow.view.exact_center).any():
        raise Rejection("certificate", "the lifted set does not fit this set and problem")
    assert isinstance(lifted, PiecewiseSemiEllipsoid)
    screened_frame(lifted)
    center = lifted.exact_center
    lifted = lifted.in_form("support")  # it is only a witness, so the rounding does no harm
    view = View(center, screened_frame(lifted))
    return _Seen(view, proof.shadow_body(shadow.view, shadow.body, view, reference(lifted.function)[0], _SHADOW))
