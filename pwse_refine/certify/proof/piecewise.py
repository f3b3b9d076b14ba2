"""The claims that make a piecewise set invariant, for each way in which the input may be chosen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pwse_refine.certify.proof.copositive import copositive
from pwse_refine.certify.proof.domination import Domination
from pwse_refine.certify.proof.frame import ProofFrame, View, WitnessLaw, input_rows
from pwse_refine.certify.proof.support import Support
from pwse_refine.certify.verdict import Escape, Rejection
from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array, applied, forms, unit
from pwse_refine.numerics.exact.balls import EPS, ROUNDED_UP, Ball
from pwse_refine.numerics.exact.enclosures import Enclosure
from pwse_refine.numerics.exact.rationals import rational
from pwse_refine.numerics.geometry.inputs import input_blocks
from pwse_refine.problem.limits import Limits
from pwse_refine.problem.loops import System, no_limits
from pwse_refine.problem.modes import Mode
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.uncertainty import corners, support_of_sum

_MOST_PLANES = 12  # they only save work
_FAR = 100  # times the step that an input must undo


@dataclass(frozen=True, eq=False)
class Body:
    """Any convex set whose support function lies between `inner g` and `outer g`, plus the hull of `plus`."""

    g: Support
    inner: float
    outer: float
    plus: Ball

    def heights(self, Y: Ball) -> Array:
        return (Ball(self.g.above(Y)) * (self.outer * (1 + 4 * EPS)) + (Y @ self.plus.T).max()).hi

    def holds(self, point: Ball, weights: Array) -> bool:
        """Whether the point, less the mean of `plus` with these weights, lies strictly inside the set without `plus`.

        On each cell, g must exceed the product with that rest. Negative entries of that product only help.
        """
        shares = Ball(weights.clip(0))
        rest = point - (shares / shares.sum()) @ self.plus
        if rest.norm() * ROUNDED_UP < self.inner * self.g.least:
            return True
        along = Ball((Ball(self.g.fan.R) @ rest).hi.clip(0) * (ROUNDED_UP / self.inner))[..., None]
        return bool(copositive((Ball(self.g.C) - along @ along.T).lo)[0].all())


@dataclass(frozen=True, eq=False)
class InputSupport:
    """Negated images `-Bu` of admissible inputs, as summands; the lines of free ones; and the planes between them."""

    points: Ball
    lines: Ball
    planes: Array

    @staticmethod
    def none(n: int) -> InputSupport:
        return InputSupport(Ball(np.zeros((1, 1, n))), Ball(np.zeros((0, n))), np.zeros((0, n)))

    @staticmethod
    def of(proof_frame: ProofFrame, mode: int, far: float) -> InputSupport:
        """Inputs that move the state by more than `far` are left out, which is safe."""
        B = proof_frame.B[mode]
        limits = proof_frame.problem.input
        if not (blocks := input_blocks(limits.exact_H, limits.h, np.linalg.norm(B.mid, axis=0), far, closed=True)):
            return InputSupport.none(len(B))
        if not all(len(block.points) for block in blocks):
            raise Rejection("input limits", "no input satisfies them", final=True)
        free = Ball.around(np.vstack([block.lines for block in blocks]))
        strong = (free @ B.T).norm() > 1e-9 * (np.abs(free.mid) @ np.linalg.norm(B.mid, axis=0)) + 1e-100
        free = free[strong] @ B.T
        free = free * (1 / free.norm()[:, None])
        left, sizes, _ = np.linalg.svd(free.mid, full_matrices=False)
        lines = (left[:, sizes > 1e-5] / sizes[sizes > 1e-5]).T @ free
        if not np.abs(lines.mid @ lines.mid.T - np.eye(len(lines))).max(initial=0) < 1e-6:
            raise NumericalError("the free inputs are nearly dependent")
        planes = np.vstack([block.edges() for block in blocks]) @ B.mid.T
        planes = planes - planes @ lines.mid.T @ lines.mid
        points = _summands(*(-(Ball.around(block.points) @ B.T)[None] for block in blocks))
        return InputSupport(points, lines, unit(planes[np.linalg.norm(planes, axis=1) > 1e-12])[:_MOST_PLANES])


def prove_step(
    proof_frame: ProofFrame,
    mode: int,
    body: Body,
    end: Body,
    A: Ball,
    load: Ball,
    input_support: InputSupport,
    factor: float,
) -> None:
    """`h(A'y) + load(y) <= factor g(y) + input_support(y)`, for the body's support function h and the g of its end."""
    g = body.g
    load = _summands(load, (body.plus @ A.T)[None])
    Y = Domination(
        end.g, g, A * body.outer, factor, load, input_support.points, input_support.lines, input_support.planes
    ).counterexamples()
    if len(Y):
        y = Y[:1]
        Q = g.Q[g.fan.locate(Y[:1] @ A.mid)[0]]
        height = np.sqrt(forms(Q, y @ A.mid).clip(1e-300))
        point = applied(Q, y @ A.mid)[0] / height + body.plus.mid[(body.plus.mid @ (y @ A.mid)[0]).argmax()]
        net = support_of_sum(load.mid, y[0]) - support_of_sum(input_support.points.mid, y[0])
        excess = float(((height + net) / end.g.above(Ball(y)))[0] - 1)
        raise Escape(mode, Y @ proof_frame.ends[mode].inverse.mid, proof_frame.start.state(point), excess)


def prove_informed(proof_frame: ProofFrame, body: Body, ends: Sequence[Body], growth: float) -> None:
    """For a controller that sees the mode and the disturbance: `A S + D` lies in `S_end - B U`."""
    for mode, end in enumerate(ends):
        inputs = _inputs(proof_frame, mode, body)
        input_support = InputSupport(_summands(inputs.points, end.plus[None]), inputs.lines, inputs.planes)
        load = _summands(proof_frame.generators[mode], proof_frame.drift[mode][None, None])
        prove_step(proof_frame, mode, body, end, proof_frame.A[mode], load, input_support, end.inner * (1 + growth))


def prove_into_core(
    proof_frame: ProofFrame, body: Body, ends: Sequence[Body], growth: float, anchor: Array, shares: list[Array]
) -> None:
    """For one that sees only the mode. It steers into the core, and the points cover what the disturbance adds.

    `shares[mode]` has convex weights of the points for each corner of the disturbance, as seen from `anchor`.
    """
    moves = Ball.around(corners(proof_frame.problem.disturbance.summands) - rational(anchor))
    for mode, end in enumerate(ends):
        weights = Ball(shares[mode].clip(0))
        uncovered = (moves @ proof_frame.E[mode].T - weights / weights.sum()[:, None] @ end.plus).norm().max()
        # What is not covered adds at most `uncovered |y|` along y, and `|y| <= g(y) / least`.
        factor = (end.inner * (1 + growth) - ROUNDED_UP * uncovered / end.g.least) * (1 - 4 * EPS)
        if not factor > 0.9:
            raise Rejection(
                "invariance", "the disturbance is much larger than the points that the set adds to its core"
            )
        load = (proof_frame.drift[mode] + proof_frame.E[mode] @ anchor)[None, None]
        prove_step(proof_frame, mode, body, end, proof_frame.A[mode], load, _inputs(proof_frame, mode, body), factor)


def prove_under_law(
    proof_frame: ProofFrame, group: list[int], body: Body, ends: Sequence[Body], growth: float, law: WitnessLaw
) -> None:
    """For an affine law, which needs to see neither the mode nor the disturbance."""
    H, room = input_rows(proof_frame.problem, proof_frame.start.exact_center, law)
    if len(room) and not (body.heights(Ball.around(H) @ proof_frame.start.W) <= Ball.around(room).lo).all():
        raise Rejection("input limits", "the linear gain leaves the input limits")
    none = InputSupport.none(proof_frame.problem.n)
    for mode in group:
        A, constant = proof_frame.closed(mode, law)
        load = _summands(proof_frame.generators[mode], (proof_frame.drift[mode] + constant)[None, None])
        end = ends[mode]
        input_support = InputSupport(end.plus[None], none.lines, none.planes)
        prove_step(proof_frame, mode, body, end, A, load, input_support, end.inner * (1 + growth))


def lifted_problem(problem: Problem) -> Problem:
    """The state is (x, u), and a free input sets the next u once the mode and the disturbance have acted.

    So the shadow of an invariant set is invariant for a controller that sees neither.
    """
    n = problem.n
    m = problem.m
    names = problem.joint.names
    axes = np.eye(n + m)
    padding = axes[:, :n]
    modes = tuple(
        Mode.of(
            Enclosure.joined([mode.step[:, : n + m], axes[n:]]),
            axes[:, n:],
            padding @ mode.exact_offset,
            padding @ mode.exact_E,
        )
        for mode in problem.system.modes
    )
    limits: Limits = problem.state.through(axes[:n], names) & problem.input.through(axes[n:], names) & problem.joint
    system = System(modes, limits, no_limits(problem.input.names), no_limits(names + problem.input.names))
    return problem.derived(system, mode_known=True, measured=True)


def shadow_body(view: View, body: Body, lifted_view: View, lifted: Support, slack: float) -> Body:
    """Two multiples of the lifted set, whose shadows lie inside and outside every set that the body stands for."""
    n = len(view.W)
    size = len(lifted_view.W)
    inputs = lifted_view.inverse @ np.eye(size)[:, n:]  # a direction `(y, 0)` is at right angles to these
    left, sizes, _ = np.linalg.svd(inputs.mid.T, full_matrices=False)
    up = view.inverse @ lifted_view.W[:n]
    back = lifted_view.inverse[:, :n] @ view.W
    claims = (
        (
            lifted,
            body.g,
            back,
            InputSupport(InputSupport.none(size).points, (left / sizes).T @ inputs.T, np.zeros((0, size))),
        ),
        (body.g, lifted, up, InputSupport.none(n)),
    )
    for source, target, A, free in claims:
        Y = Domination(
            source, target, A, 1 + slack, free.points, free.points, free.lines, free.planes
        ).counterexamples()
        if len(Y):
            direction = Y[0] @ (view if source is body.g else lifted_view).inverse.mid
            raise Rejection("projection", "the set is not the shadow of the lifted set", direction[:n])
    # The set `{z : y.z <= t g(y)}` has a support function between `t g / (1 + bulge)` and `t g`.
    loss = (1 + slack) * (1 + lifted.bulge) * (1 + 8 * EPS)
    return Body(lifted, body.inner / loss, body.outer * loss, Ball(np.zeros((1, size))))


def _inputs(proof_frame: ProofFrame, mode: int, body: Body) -> InputSupport:
    """No input needs to push much further than the step that it must undo."""
    step = (
        body.g.steepest * (1 + np.linalg.norm(proof_frame.A.mid[mode], 2))
        + proof_frame.generators[mode].norm().max(axis=1).sum()
    )
    return InputSupport.of(proof_frame, mode, _FAR * step + 2 * float(proof_frame.drift[mode].norm()))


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
