"""Choose a proof for a piecewise set, and find its witnesses."""

from __future__ import annotations

from functools import partial

import numpy as np

from pwse_refine.certify.bodies import body_of, reference, screened_frame
from pwse_refine.certify.proof import piecewise as proof
from pwse_refine.certify.proof.piecewise import Body
from pwse_refine.certify.proof.scene import Scene
from pwse_refine.certify.routes import Claim, Route, first_that_holds
from pwse_refine.certify.verdict import Rejection, in_modes
from pwse_refine.certify.witness.inputs import covering_shares, hint
from pwse_refine.certify.witness.laws import law_by_cuts
from pwse_refine.errors import InputError
from pwse_refine.exact.balls import Ball
from pwse_refine.geometry.sphere import directions
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.piecewise import PiecewiseSemiEllipsoid
from pwse_refine.sets.summed import SummedSet
from pwse_refine.sets.tables import set_from_table
from pwse_refine.systems.problem import Problem

_SHADOW = 3e-8  # by how much a set and the shadow of its lifted set may differ


def check_piecewise(problem: Problem, found: PiecewiseSemiEllipsoid | SummedSet, claim: Claim) -> float:
    """If the claim asks for a search, a set that came with no certificate may be proved by a fitted gain."""
    growth = claim.growth
    search = claim.search
    core = found.core if isinstance(found, SummedSet) else found
    scene = Scene(problem, core.exact_center, screened_frame(core))
    body = body_of(scene, core, found.plus if isinstance(found, SummedSet) else np.zeros((1, found.n)))
    scene.check_limits(body.heights(scene.F))
    blind = problem.m > 0 and problem.disturbance.varies and not problem.disturbance.measured
    coupled = not problem.mode_known or len(problem.joint.h) > 0

    def informed() -> float:
        proof.prove_informed(scene, body, growth)
        return growth

    def into_core() -> float:
        anchor = hint(found.certificate, "anchor", (problem.disturbance.size,))
        anchor = problem.disturbance.middle if anchor is None else anchor
        proof.prove_into_core(scene, body, growth, anchor, covering_shares(scene, body.plus.mid, anchor))
        return growth

    def by_gain() -> float:
        informed()  # it is necessary, and its counterexamples are true ones
        Y = np.vstack([body.g.fan.rays, directions(problem.n, 2048)])
        for group in scene.groups:
            try:
                law = law_by_cuts(scene, group, found, Y / body.heights(Ball(Y))[:, None])
                proof.prove_under_law(scene, group, body, growth, law)
            except Rejection:
                reason = f"{in_modes(group)} no linear gain keeps it inside, and no certificate shows another way"
                raise Rejection("invariance", reason) from None
        return growth

    routes: list[Route] = []
    if not coupled and isinstance(found, SummedSet) and not problem.disturbance.measured and problem.disturbance.varies:
        routes.append(into_core)
    if not blind and not coupled:
        routes += [informed] * (search or not routes)
    elif "lifted" in found.certificate and not isinstance(found, SummedSet):
        routes.append(partial(_as_shadow, scene, body, found.certificate["lifted"], growth))
    elif search or not routes:
        routes.append(by_gain)
    return first_that_holds(routes)


def _as_shadow(scene: Scene, body: Body, table: object, growth: float) -> float:
    """The set is the shadow of a set of (x, u) that is invariant for a free next u."""
    problem = scene.problem
    try:
        lifted = set_from_table(table)
    except InputError as error:
        raise Rejection("certificate", f"the lifted set is malformed: {error}") from None
    if isinstance(lifted, Ellipsoid):
        lifted = PiecewiseSemiEllipsoid.from_ellipsoid(lifted)
    fits = lifted.n == problem.n + problem.m and (lifted.exact_center[: problem.n] == scene.exact_center).all()
    if not isinstance(lifted, PiecewiseSemiEllipsoid) or not fits:
        raise Rejection("certificate", "the lifted set does not fit this set and problem")
    screened_frame(lifted)
    center = lifted.exact_center
    lifted = lifted.in_form("support")  # it is only a witness, so the rounding does no harm
    above = Scene(proof.lifted_problem(problem), center, screened_frame(lifted))
    whole = proof.shadow_body(scene, body, above, reference(lifted.function)[0], _SHADOW)
    above.check_limits(whole.heights(above.F))
    proof.prove_informed(above, whole, growth)
    return growth
