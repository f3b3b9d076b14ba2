"""The claims that make a piecewise set invariant, for each way in which the input may be chosen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arithmetic import ONE, Array, Ball, Enclosure, independent_blocks, mean_of, product, rational
from ...claim import Goal, once
from ...errors import NumericalError, Rejection, require
from ...problem import AnyProblem, Mode, System, corners, no_limits
from ...sets import Pieces
from ...tables import Entries
from ..frame import ProofFrame, View, WitnessLaw, frame_of, seen, view_of
from .body import Body, body_of, guessed_support
from .domination import Domination
from .support import WORST_KINK

MOST_PLANES = 12  # they only save work
_SHADOW = 1 + 3e-8  # the factor by which a set and the shadow of its lifted set may differ


class Unsettled(Rejection):
    """A mode's `claim` fails in these `directions`, worst first. A search takes them as cuts."""

    claim: Domination
    directions: Array


@dataclass(frozen=True, eq=False)
class Stage:
    proof_frame: ProofFrame
    body: Body
    ends: Sequence[Body]

    def __post_init__(self) -> None:
        self.proof_frame.check_limits(self.body.heights(self.proof_frame.F))

    def prove_step(self, mode: int, A: Ball, load: Ball, inputs: InputSupport, factor: float) -> None:
        """`h(A'y) + load(y) <= factor g(y) + inputs(y)`, for the body's support function h and the g of its end."""
        load = _summands(load, (self.body.plus @ A.T)[None])
        claim = Domination(self.ends[mode].g, self.body.g, A * self.body.outer, factor, load, *inputs)
        if len(directions := claim.counterexamples()):
            unsettled = Unsettled("invariance", "some state is not kept inside", modes=[mode])
            unsettled.claim, unsettled.directions = claim, directions
            raise unsettled

    def prove_informed(self, witnesses: Entries) -> None:
        """`A S + D` lies in `S_end - B U`."""
        frame = self.proof_frame
        for mode, (end, of_mode) in enumerate(zip(self.ends, witnesses.parts("modes", len(self.ends)), strict=True)):
            inputs = _input_support(frame, mode, of_mode)
            inputs = inputs._replace(points=_summands(inputs.points, end.plus[None]))
            load = _summands(frame.generators[mode], frame.drift[mode][None, None])
            self.prove_step(mode, frame.A[mode], load, inputs, end.inner)


@once
def stage_of(goal: Goal, witnesses: Entries) -> Stage:
    """The start is within its limits."""
    goal.sets_of_kind(Pieces)
    return Stage(frame_of(goal, witnesses), *seen(goal, witnesses, body_of))


class InputSupport(NamedTuple):
    """Negated images `-Bu` of admissible inputs, as summands; the lines of free ones; and the planes between them."""

    points: Ball
    lines: Ball
    planes: Array

    @staticmethod
    def none(n: int) -> InputSupport:
        return InputSupport(Ball(np.zeros((1, 1, n))), Ball(np.zeros((0, n))), np.zeros((0, n)))


def _input_support(proof_frame: ProofFrame, mode: int, witnesses: Entries) -> InputSupport:
    """Each block of inputs that rows tie together has some admissible `points`. No limit sees the `free` directions."""
    problem = proof_frame.problem
    require(problem.mode_known and not len(problem.joint.h), "this step needs a known mode, and no joint limits")
    B = proof_frame.B[mode]
    limits = problem.input
    summands = [InputSupport.none(len(B)).points]
    blocks = independent_blocks(limits.H)
    for block, of_block in zip(blocks, witnesses.parts("blocks", len(blocks)), strict=True):
        points = of_block.exact("points", None, problem.m)
        is_admissible = limits[np.asarray(limits.H[:, block].any(axis=1))].admits(points)
        is_in_block = not np.delete(points, block, axis=1).any()
        require(len(points) and is_admissible and is_in_block, "an input breaks its limits")
        summands.append(-(Ball.around(points) @ B.T)[None])
    free = witnesses.exact("free", None, problem.m)[: problem.m]
    require(not product(limits.exact_H, free.T).any(), "a limit sees a free input")
    planes = witnesses.floats("planes", None, len(B))[:MOST_PLANES]
    return InputSupport(_summands(*summands), _orthonormal(Ball.around(free) @ B.T), planes)


def _orthonormal(lines: Ball) -> Ball:
    """Nearly so, and within the span of these."""
    lines = lines * (1 / lines.norm()[:, None])
    left, sizes, _ = np.linalg.svd(lines.mid, full_matrices=False)
    mixing: Array = (left[:, sizes > 1e-5] / sizes[sizes > 1e-5]).T
    lines = Ball(mixing) @ lines
    if not np.abs(lines.mid @ lines.mid.T - np.eye(len(lines))).max(initial=0) < 1e-6:
        raise NumericalError("the free inputs are nearly dependent")
    return lines


def informed(goal: Goal, witnesses: Entries) -> None:
    """For a controller that sees the mode and the disturbance."""
    disturbance = goal.problem.disturbance
    is_blind = disturbance.varies and not disturbance.measured
    require(not is_blind or not goal.problem.m, "this step needs a measured disturbance")
    stage_of(goal, witnesses).prove_informed(witnesses)


def into_core(goal: Goal, witnesses: Entries) -> None:
    """For one that sees only the mode. It steers into the core, and the points cover what the disturbance adds.

    Each mode's `shares` have weights of the points for each corner of the disturbance, as seen from the `anchor`.
    """
    stage = stage_of(goal, witnesses)
    frame = stage.proof_frame
    anchor = witnesses.floats("anchor", goal.problem.disturbance.size)
    moves = Ball.around(corners(goal.problem.disturbance.summands) - rational(anchor))
    for mode, (end, of_mode) in enumerate(zip(stage.ends, witnesses.parts("modes", len(stage.ends)), strict=True)):
        covered = mean_of(end.plus, of_mode.floats("shares", len(moves), len(end.plus)))
        beyond = (moves @ frame.E[mode].T - covered).norm().max()
        # What is not covered adds at most `beyond |y|` along y, and `|y| <= g(y) / least`.
        factor = float((Ball(end.inner) - Ball(beyond) / end.g.least).lo)
        if not factor > 0.9:
            raise Rejection("invariance", "the disturbance is much larger than the points added to the core")
        load = (frame.drift[mode] + frame.E[mode] @ anchor)[None, None]
        stage.prove_step(mode, frame.A[mode], load, _input_support(frame, mode, of_mode), factor)


def under_laws(goal: Goal, witnesses: Entries) -> None:
    """For an affine law in each group of modes, which needs to see neither the mode nor the disturbance."""
    problem = goal.problem
    stage = stage_of(goal, witnesses)
    frame = stage.proof_frame
    for group, entries in zip(problem.groups, witnesses.parts("laws", len(problem.groups)), strict=True):
        law = WitnessLaw.read(entries, problem)
        H, room = frame.law_rows(law)
        if len(room) and not (stage.body.heights(H) <= room.lo).all():
            raise Rejection("input limits", "the linear gain leaves the input limits", modes=group)
        for mode in group:
            A, constant = frame.closed(mode, law)
            load = _summands(frame.generators[mode], (frame.drift[mode] + constant)[None, None])
            end = stage.ends[mode]
            stage.prove_step(mode, A, load, InputSupport.none(problem.n)._replace(points=end.plus[None]), end.inner)


def as_shadow(goal: Goal, witnesses: Entries) -> None:
    """Each set is the shadow of a `lifted` set of (x, u), and those are invariant for a free next u."""
    lifted_stage(goal, witnesses).prove_informed(witnesses)


@once
def lifted_stage(goal: Goal, witnesses: Entries) -> Stage:
    stage_of(goal, witnesses)
    (view, body), ends = seen(goal, witnesses, lambda stated, entries: _lifted(stated, entries, goal.problem.m))
    end_views, end_bodies = zip(*ends, strict=True)
    return Stage(ProofFrame(lifted_problem(goal.problem), view, end_views), body, end_bodies)


def lifted_problem(problem: AnyProblem) -> AnyProblem:
    """The state is (x, u), and a free input sets the next u once the mode and the disturbance have acted.

    So the shadow of an invariant set is invariant for a controller that sees neither.
    """
    n = problem.n
    m = problem.m
    names = problem.joint.names
    axes = np.eye(n + m)
    padding = axes[:, :n]
    modes = []
    for mode in problem.system.modes:
        on_pairs = Enclosure.joined([mode.step[:, : n + m], axes[n:]])
        modes.append(Mode.of(on_pairs, axes[:, n:], padding @ mode.exact_offset, padding @ mode.exact_E))
    limits = problem.state.through(axes[:n], names) & problem.input.through(axes[n:], names) & problem.joint
    system = System(tuple(modes), limits, no_limits(problem.input.names), no_limits(names + problem.input.names))
    return problem.derived(system, mode_known=True, measured=True)


@once
def _lifted(stated: Pieces, witnesses: Entries, m: int) -> tuple[View, Body]:
    """Two multiples of the lifted set, whose shadows lie inside and outside every set that the body stands for."""
    require(not stated.plus.any(), "a summed set is not the shadow of a lifted set")
    view = view_of(stated, witnesses)
    body = body_of(stated, witnesses)
    n = len(view.W)
    entries = witnesses.part("lifted")
    lifted_view = View(np.r_[view.center, rational(entries.floats("input", m))], entries.floats("frame", n + m, n + m))
    lifted = guessed_support(entries, n + m, WORST_KINK)
    # A direction `(y, 0)` is at right angles to the inputs.
    on_states = InputSupport.none(n + m)._replace(lines=_orthonormal(lifted_view.inverse[:, n:].T))
    claims = [
        (lifted, body.g, lifted_view.inverse[:, :n] @ view.W, on_states),
        (body.g, lifted, view.inverse @ lifted_view.W[:n], InputSupport.none(n)),
    ]
    for source, target, A, free in claims:
        if len(Domination(source, target, A, _SHADOW, free.points, *free).counterexamples()):
            raise Rejection("projection", "the set is not the shadow of the lifted set")
    # The set `{z : y.z <= t g(y)}` has a support function between `t g / (1 + bulge)` and `t g`.
    loss = (ONE + lifted.bulge) * _SHADOW
    inner = float((Ball(body.inner) / loss).lo)
    return lifted_view, Body(lifted, inner, float((loss * body.outer).hi), on_states.points[0])


def _summands(*parts: Ball) -> Ball:
    """One list of the summands of all parts, without those that are only the origin."""
    n = parts[0].mid.shape[2]
    most = max(part.mid.shape[1] for part in parts)
    joined = Ball.joined([part[:, np.arange(most) % part.mid.shape[1]] for part in parts])
    idle = ~joined.mid.any(axis=(1, 2))
    if not idle.any():
        return joined
    rest = joined[~idle] if not idle.all() else Ball(np.zeros((1, 1, n)))
    return Ball(rest.mid, rest.rad + 2 * joined.rad[idle].max(axis=1).sum(axis=0))
