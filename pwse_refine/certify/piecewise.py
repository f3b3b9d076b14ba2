"""Choose a proof for a piecewise set, and find its witnesses."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import orth

from pwse_refine.certify.routes import ProofTask, Route, first_that_holds
from pwse_refine.certify.verdict import Escape, breakdown, moved
from pwse_refine.certify.witness.cells import body_witnesses, lifted_witnesses
from pwse_refine.certify.witness.inputs import covering_shares, hint
from pwse_refine.certify.witness.laws import law_by_cuts
from pwse_refine.check.arithmetic.balls import Ball
from pwse_refine.check.arithmetic.rationals import rounded
from pwse_refine.check.errors import Rejection
from pwse_refine.check.problem.limits import no_limits
from pwse_refine.check.proof import Proof
from pwse_refine.check.proofs.piecewise.steps import MOST_PLANES, Stage, Unsettled, lifted_stage, stage_of
from pwse_refine.check.tables import Entries
from pwse_refine.numerics.arrays import Array, applied, forms, unit
from pwse_refine.numerics.exact import edge_directions
from pwse_refine.numerics.geometry.inputs import input_blocks
from pwse_refine.numerics.geometry.sphere import directions
from pwse_refine.problem.uncertainty import support_of_sum
from pwse_refine.problem.untying import untying_witnesses
from pwse_refine.sets.summed import SummedSet

_GAIN_DIRECTIONS = 2048  # besides the fan's rays, along which a gain is fitted
_FAR = 100  # times the step that an input must undo
_FELT = 1e-9  # of a free input's terms: less than this of its effect is rounding
_NO_PLANE = 1e-12


def prove_piecewise(task: ProofTask) -> None:
    """If the task asks for a search, a set that came with no certificate may be proved by a fitted gain."""
    problem = task.problem
    safe = task.safe
    views = task.for_each_set(body_witnesses)
    stage = stage_of(task.goal, Entries({"views": views}))
    blind = problem.m > 0 and problem.disturbance.varies and not problem.disturbance.measured
    coupled = not problem.mode_known or len(problem.joint.h) > 0
    is_lifted = "lifted" in safe.certificate
    routes: list[Route] = []
    if problem.mode_known and not is_lifted and len(views) == 1 and (untying := untying_witnesses(problem)):
        routes.append(partial(_untied, task, untying))
    if not coupled and isinstance(safe, SummedSet) and not problem.disturbance.measured and problem.disturbance.varies:
        routes.append(partial(_into_core, task, stage, views))
    if not blind and not coupled:
        if task.search or not routes:
            routes.append(partial(_informed, task, stage, views))
    elif is_lifted and not isinstance(safe, SummedSet):
        routes.append(partial(_as_shadow, task, views))
    elif task.search or not routes:
        routes.append(partial(_under_fitted_laws, task, stage, views))
    first_that_holds(routes)


def _untied(task: ProofTask, witnesses: dict[str, Array]) -> None:
    """That problem asks for more, so a failure there settles nothing."""
    try:
        prove_piecewise(task.after("untied", **witnesses))
    except Rejection as rejection:
        if not task.search:
            raise
        raise breakdown(rejection) from None


def _informed(task: ProofTask, stage: Stage, views: list[dict[str, Any]]) -> None:
    with _as_escape(stage):
        task.proof.by("informed", views=views, modes=_input_supports(stage))


def _into_core(task: ProofTask, stage: Stage, views: list[dict[str, Any]]) -> None:
    disturbance = task.problem.disturbance
    anchor = hint(task.safe.certificate, "anchor", (disturbance.size,))
    anchor = disturbance.middle if anchor is None else anchor
    shares = covering_shares(stage.proof_frame, [end.plus.mid for end in stage.ends], anchor)
    modes = [inputs | {"shares": weights} for inputs, weights in zip(_input_supports(stage), shares, strict=True)]
    with _as_escape(stage):
        task.proof.by("into core", views=views, anchor=anchor, modes=modes)


def _under_fitted_laws(task: ProofTask, stage: Stage, views: list[dict[str, Any]]) -> None:
    problem = task.problem
    # A controller that sees all must succeed too, and its counterexamples are true ones.
    unjoined = replace(problem.system, joint=no_limits(problem.joint.names))
    easier = replace(task.goal, problem=problem.derived(unjoined, mode_known=True, measured=True))
    _informed(replace(task, proof=Proof(easier)), stage, views)
    aims = [np.vstack([end.g.fan.rays, directions(problem.n, _GAIN_DIRECTIONS)]) for end in stage.ends]
    planes = [Y / end.heights(Ball(Y))[:, None] for Y, end in zip(aims, stage.ends, strict=True)]
    laws = [vars(law_by_cuts(stage.proof_frame, group, task.safe, planes)) for group in problem.groups]
    try:
        task.proof.by("under laws", views=views, laws=laws)
    except Rejection as rejection:
        modes = next(group for group in problem.groups if not rejection.modes or rejection.modes[0] in group)
        reason = "no linear gain keeps it inside, and no certificate shows another way"
        raise Rejection("invariance", reason, modes=modes) from None


def _as_shadow(task: ProofTask, views: list[dict[str, Any]]) -> None:
    lifted = task.for_each_set(lifted_witnesses)
    if any(len(witnesses["input"]) != task.problem.m for witnesses in lifted):
        raise Rejection("certificate", "the lifted set does not fit this set and problem")
    views = [view | {"lifted": witnesses} for view, witnesses in zip(views, lifted, strict=True)]
    try:
        stage = lifted_stage(task.goal, Entries({"views": views}))
        with _as_escape(stage):
            task.proof.by("shadow", views=views, modes=_input_supports(stage))
    except Rejection as rejection:  # it speaks of a pair (x, u), and so names no state that must leave
        raise moved(rejection, None, None) from None


def _input_supports(stage: Stage) -> list[dict[str, Any]]:
    return [_input_support(stage, mode) for mode in range(len(stage.ends))]


def _input_support(stage: Stage, mode: int) -> dict[str, Any]:
    """No input needs to push much further than the step that it must undo, so those that do are left out."""
    frame = stage.proof_frame
    B = frame.B.mid[mode]
    limits = frame.problem.input
    step = (
        stage.body.g.steepest * (1 + np.linalg.norm(frame.A.mid[mode], 2))
        + frame.generators[mode].norm().max(axis=1).sum()
    )
    strengths = np.linalg.norm(B, axis=0)
    blocks = input_blocks(
        limits.exact_H, limits.h, strengths, _FAR * step + 2 * float(frame.drift[mode].norm()), closed=True
    )
    if not blocks:
        return {"planes": np.zeros((0, len(B)))}
    if not all(len(block.points) for block in blocks):
        raise Rejection("input limits", "no input satisfies them", final=True)
    free = np.vstack([block.lines for block in blocks])
    free = free[np.linalg.norm(rounded(free) @ B.T, axis=1) > _FELT * (np.abs(rounded(free)) @ strengths) + 1e-100]
    lines = orth(unit(rounded(free) @ B.T).T) if len(free) else np.zeros((len(B), 0))
    planes = np.vstack([edge_directions(block) for block in blocks]) @ B.T
    planes = planes - planes @ lines @ lines.T
    planes = unit(planes[np.linalg.norm(planes, axis=1) > _NO_PLANE])[:MOST_PLANES]
    return {"blocks": [{"points": block.points} for block in blocks], "free": free, "planes": planes}


@contextmanager
def _as_escape(stage: Stage) -> Iterator[None]:
    """The checker's directions in the user's coordinates, with the worst one's state and its excess."""
    try:
        yield
    except Unsettled as unsettled:
        (mode,) = unsettled.modes
        claim = unsettled.claim
        body = stage.body
        y = unsettled.directions[:1]
        back = y @ claim.A.mid / body.outer
        Q = body.g.Q[body.g.fan.locate(back)[0]]
        height = np.sqrt(forms(Q, back).clip(1e-300))
        point = applied(Q, back)[0] / height + body.plus.mid[(body.plus.mid @ back[0]).argmax()]
        net = support_of_sum(claim.load.mid, y[0]) - support_of_sum(claim.input_support.mid, y[0])
        excess = float(((height + net) / claim.source.above(Ball(y)))[0] - 1)
        frame = stage.proof_frame
        raise Escape(
            mode, unsettled.directions @ frame.ends[mode].inverse.mid, frame.start.state(point), excess
        ) from None
