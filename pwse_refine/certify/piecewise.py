"""Choose a proof for a piecewise set, and find its witnesses."""

from __future__ import annotations

from functools import partial

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.certify.proof import piecewise as proof
from pwse_refine.certify.proof.piecewise import Body
from pwse_refine.certify.proof.scene import Scene
from pwse_refine.certify.proof.support import Kink, Support
from pwse_refine.certify.routes import Route, first_that_holds
from pwse_refine.certify.verdict import Rejection, in_modes
from pwse_refine.certify.witness.inputs import covering_shares, hint
from pwse_refine.certify.witness.laws import law_by_cuts
from pwse_refine.errors import InputError
from pwse_refine.exact.balls import EPS, Ball
from pwse_refine.geometry.sphere import directions
from pwse_refine.geometry.triangulation import PartitionError
from pwse_refine.sets.base import TOLERANCE
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.piecewise import PiecewiseSemiEllipsoid
from pwse_refine.sets.quadratic import PiecewiseQuadratic
from pwse_refine.sets.summed import SummedSet
from pwse_refine.sets.tables import set_from_table
from pwse_refine.systems.problem import Problem

_SHADOW = 3e-8  # by how much a set and the shadow of its lifted set may differ


def check_piecewise(problem: Problem, found: PiecewiseSemiEllipsoid | SummedSet, growth: float, search: bool) -> float:
    """With `search`, a set that came with no certificate may be proved by a fitted gain."""
    core = found.core if isinstance(found, SummedSet) else found
    function = _support_function(core)
    scene = Scene(problem, found.center, function.frame)
    body = _body(scene, function, found.plus if isinstance(found, SummedSet) else np.zeros((1, found.n)))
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
    fits = lifted.n == problem.n + problem.m and (lifted.center[: problem.n] == scene.center).all()
    if not isinstance(lifted, PiecewiseSemiEllipsoid) or not fits:
        raise Rejection("certificate", "the lifted set does not fit this set and problem")
    function = _support_function(lifted)
    above = Scene(proof.lifted_problem(problem), lifted.center, function.frame)
    whole = proof.shadow_body(scene, body, above, _reference(function), _SHADOW)
    above.check_limits(whole.heights(above.F))
    proof.prove_informed(above, whole, growth)
    return growth


def _support_function(found: PiecewiseSemiEllipsoid) -> PiecewiseQuadratic:
    """Plain faults get their name here, before the proof would find that it cannot bound them."""
    function = found.function
    try:
        cells, parents = function.rounded
    except PartitionError as error:
        raise Rejection("partition", error.reason, error.direction, final=True) from None
    sizes = cells.C.diagonal(axis1=1, axis2=2).max(axis=1)
    lowest = np.linalg.eigvalsh(cells.C)[:, 0] / np.abs(sizes).clip(1e-300)
    if not lowest.min() >= -TOLERANCE / 3:
        reason = f"the matrix of piece {parents[lowest.argmin()]} has a negative eigenvalue"
        raise Rejection("semidefiniteness", reason, final=True)
    for failed, defect in zip(("continuity", "convexity"), function.defects, strict=True):
        if not defect.size <= TOLERANCE:
            reason = f"pieces {defect.pieces[0]} and {defect.pieces[1]} break it by {defect.size:.2g}"
            raise Rejection(failed, reason, defect.direction, final=True)
    if not function.is_definite:
        raise Rejection("interior", "the centre is not strictly inside the set", final=True)
    return function if found.form == "support" else _support_function(found.in_form("support"))


def _reference(function: PiecewiseQuadratic) -> Support:
    cells, parents = function.rounded
    try:
        return Support(cells.fan, (function.to_round @ function.Q @ function.to_round.T)[parents])
    except Kink as kink:
        reason = f"the slope drops by {kink.size:.2g} across a wall"
        raise Rejection("convexity", reason, kink.middle @ function.to_round, final=True) from None


def _body(scene: Scene, function: PiecewiseQuadratic, plus: Array) -> Body:
    g, cones = _reference(function), [cone.H[cone.H.any(axis=1)] for cone in function.partition.cones]
    most = max(map(len, cones))
    if min(map(len, cones)) < min(most, 1):
        raise Rejection("partition", "one cone is the whole space", final=True)
    walls = Ball(np.array([H[np.arange(most) % max(len(H), 1)] for H in cones])) @ scene.inverse.T
    Q = scene.inverse @ Ball(function.Q, EPS * np.abs(function.Q)) @ scene.inverse.T  # loading made Q symmetric
    error = g.mismatch(walls * (1 / walls.norm()[..., None]), Q, function.rounded[1])
    return Body(g, (1 - error) / (1 + g.bulge) * (1 - 8 * EPS), 1 + error + 4 * EPS, Ball(plus) @ scene.inverse.T)
