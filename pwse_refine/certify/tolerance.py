"""What "within tolerance" allows a set that has no proof."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pwse_refine.certify.escapes import SIZEABLE
from pwse_refine.check.arithmetic.balls import Ball
from pwse_refine.check.arithmetic.quotient import Quotient
from pwse_refine.check.problem.limits import Limits
from pwse_refine.check.problem.posed import PosedProblem
from pwse_refine.check.proofs.frame import ProofFrame, View
from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.sets.base import TOLERANCE, ConvexSet
from pwse_refine.sets.polytope import Polytope

_LINE_ROUNDING = 1e-12
_PAST_A_LIMIT, _PAST_A_FACET = 10.0, 1e3  # the most that a width counts for, as a multiple of the row's own offset
_NO_OFFSET = 1e-12  # of the set's width
_LEAST_ALLOWANCE = 300  # however slow the plant, a facet gets the tolerance divided by this
_UNSEEN = 1e-13  # of a facet's room


def _lengths(H: Array, h: Array, widths: Array, most: float) -> Array:
    """What a tolerance on each row is a share of: the set's width, unless a far limit has blown that up."""
    offsets = np.where(np.abs(h) > _NO_OFFSET * widths, np.abs(h), np.abs(H).max(axis=1, initial=0))
    return np.asarray(np.minimum(widths, most * offsets))


def _extent(safe: ConvexSet, H: Array) -> tuple[Array, Array]:
    """How far the set reaches along each row, and its width there; or its reach from the centre, if it has no width."""
    top = safe.support(H)
    if not np.isfinite(top).all():
        raise NumericalError("the set is unbounded towards a limit")
    widths = top + safe.support(-H)
    return top, np.where(np.isfinite(widths), widths, top - H @ safe.center)


def widened(problem: PosedProblem, safe: ConvexSet) -> tuple[PosedProblem, float]:
    """The problem with the tolerance added to its state limits, and the share of it that the set uses."""
    state = problem.state
    joint = problem.joint
    top, widths = _extent(safe, state.H)
    lengths = _lengths(state.H, state.h, widths, _PAST_A_LIMIT)
    joint_widths = _extent(safe, joint.H[:, : problem.n])[1] + np.abs(joint.h)
    joint_lengths = _lengths(joint.H, joint.h, joint_widths, _PAST_A_LIMIT)
    system = replace(
        problem.system,
        state=replace(state, h=state.h + TOLERANCE / 3 * lengths),
        joint=replace(joint, h=joint.h + TOLERANCE / 3 * joint_lengths),
    )
    used = (top - state.h) / lengths.clip(1e-300)
    return problem.derived(system), float(used.max(initial=0))


def curved_growth(problem: PosedProblem, safe: ConvexSet) -> float:
    """A curved set grows about its centre. It may grow only as much as its nearest limit, or end on an axis, allows."""
    axes = np.vstack([np.eye(safe.n), -np.eye(safe.n)])
    H = np.vstack([problem.state.H, axes])
    top = safe.support(H)
    offsets = np.r_[problem.state.h, np.abs(top[-len(axes) :]).clip(1)]
    reach = (top - H @ safe.center).clip(1e-300)
    # Only growth that takes the set past a limit counts against that limit.
    spare = np.r_[(problem.state.h - top[: -len(axes)]).clip(0), np.zeros(len(axes))]
    allowed = TOLERANCE * _lengths(H, offsets, reach, _PAST_A_FACET) + spare
    return float(min(TOLERANCE, (allowed / reach).min()))


def allows_slip(problem: PosedProblem, quotient: Quotient, error: float) -> bool:
    """The error grows with the distance along the lines, so that distance must not grow exponentially."""
    along = np.array([(mode.A @ quotient.lines.T)[quotient.dropped] for mode in problem.system.modes])
    if len(along) == 1:
        rate = np.abs(np.linalg.eigvals(along)).max()
    else:  # either of these bounds every sequence of modes
        by_sizes = np.abs(np.linalg.eigvals(np.abs(along).max(axis=0))).max()
        rate = min(by_sizes, np.linalg.norm(along, 2, axis=(1, 2)).max())
    # Rounding moves a repeated eigenvalue by about 1e-8 of the step.
    marginal = 1 + 1e-14 + 1e-7 * min(1, np.abs(along - np.eye(along.shape[1])).max())
    return bool(error <= _LINE_ROUNDING and rate <= marginal)


def facet_allowance(problem: PosedProblem, polytope: Polytope, growth: float, stated: Limits) -> Array:
    """How far past each facet the next state may be: never a sizeable share of the fastest step across it.

    `stated` are the user's state limits, before they were widened.
    """
    proof_frame = ProofFrame(problem, View(polytope.center, polytope.frame))
    room = polytope.h - polytope.H @ polytope.center
    H = Ball(polytope.H) @ polytope.frame
    lengths = _lengths(polytope.H, _offset_sizes(stated, polytope, room), room, _PAST_A_FACET)
    speeds = [
        np.linalg.norm(H.mid @ change, axis=1) + np.abs(proof_frame.load(k, H).mid)
        for k, change in enumerate(proof_frame.change.mid)
    ]
    return np.asarray(np.clip(SIZEABLE * np.max(speeds, axis=0), growth / _LEAST_ALLOWANCE * lengths, growth * lengths))


def _offset_sizes(limits: Limits, polytope: Polytope, room: Array) -> Array:
    """A facet may pass the origin by chance. Its offset counts as no less than the nearest limit on its states."""
    H = np.abs(limits.H)
    h = np.abs(limits.h)
    reach = np.where(h > 0, h, H.max(axis=1, initial=0))[:, None] / H.clip(1e-100)
    nearest = np.where(H > 0, reach, np.inf).min(axis=0, initial=np.inf)
    effects = np.abs(polytope.H) * np.linalg.norm(polytope.frame, axis=1)
    seen = (effects > _UNSEEN * room[:, None]) & np.isfinite(nearest)
    least = np.where(seen, np.abs(polytope.H) * np.where(np.isfinite(nearest), nearest, 0), np.inf).min(axis=1)
    return np.asarray(np.maximum(np.abs(polytope.h), np.where(seen.any(axis=1), least, 0)))


def speed(proof_frame: ProofFrame) -> float:
    """The longest step with no input, as a share of the set's size."""
    loads = proof_frame.drift.norm() + proof_frame.generators.norm().max(axis=2).sum(axis=1)
    return float((np.linalg.norm(proof_frame.change.mid, 2, axis=(1, 2)) + loads).max())
