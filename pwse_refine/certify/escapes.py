"""Escapes that are small beside the set, but that a user would notice. The tolerance never covers them.

Each test picks a few boundary states, and rejects the set if no admissible input holds one of them back.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import schur

from pwse_refine.check.arithmetic.balls import EPS, Ball
from pwse_refine.check.arithmetic.rationals import rounded
from pwse_refine.check.errors import Rejection
from pwse_refine.check.problem.posed import PosedProblem, mode_groups
from pwse_refine.check.proofs.frame import ProofFrame
from pwse_refine.numerics.arrays import Array, dots, unit
from pwse_refine.numerics.exact import nearest_point
from pwse_refine.numerics.geometry.sphere import directions
from pwse_refine.problem.uncertainty import support_of_sum
from pwse_refine.sets.base import ConvexSet

SLOW = 1e-4  # a step that is this small a share of the set could hide an escape behind the tolerance
SIZEABLE = 1e-2  # of a state's own speed
_NOTICEABLE = 1e-6  # of the numbers that make up the next state
_ROUNDING = 1e-14  # of a sum, relative to the sizes of its terms
_UNFELT = 1e-12  # of an input's whole effect
_TILT = 1e-7  # picks, among the support points, the one that moves out fastest
_UNMOVED = 1e-9  # a singular value of unit inputs
_SLOW_DIRECTIONS = 32


def refute_creeping(proof_frame: ProofFrame, safe: ConvexSet) -> None:
    """Look along the slow modes of each A for a boundary state whose every step points clearly outward."""
    problem = proof_frame.problem
    for group in _groups(problem):
        changes = proof_frame.change.mid[group]
        B = proof_frame.B.mid[group]
        for Y, Z in (_slow_states(proof_frame, safe, mode) for mode in group):
            # Each of these has a row for each mode, and a column for each state.
            free_moves = dots(Y @ changes, Z)
            loads = np.array([proof_frame.load(mode, Ball(Y)).mid for mode in group])
            speeds = np.linalg.norm(Y @ changes, axis=2) * np.linalg.norm(Z, axis=1) + np.abs(free_moves)
            sizes = np.linalg.norm(np.abs(Y) @ np.abs(changes), axis=2) * np.linalg.norm(Z, axis=1) + np.abs(loads)
            rooms = SIZEABLE * speeds + _ROUNDING * sizes - free_moves - loads
            for k in np.flatnonzero((rooms < 0).any(axis=0) | _needs_input(problem)):
                state = proof_frame.start.state(Z[k])
                if not _has_input(problem, state, _felt(Y[k], B), rooms[:, k]):
                    reason = "this state leaves slowly, but at a sizeable share of its own speed"
                    direction = Y[k] @ proof_frame.start.inverse.mid
                    raise Rejection("invariance", reason, direction, state, modes=group)


def refute_passing_a_limit(problem: PosedProblem, safe: ConvexSet) -> None:
    """Look for a state that passes a limit by much more than the rounding of its own numbers could explain."""
    H, h = problem.state.H, problem.state.h
    units = np.abs(H).max(axis=1, initial=0)
    widths = safe.support(H) + safe.support(-H)
    summands = rounded(problem.disturbance.summands)
    for row in np.flatnonzero(widths > 3 * np.where(h != 0, np.abs(h), units)):  # elsewhere the tolerance is less
        y = H[row]
        for group in _groups(problem):
            modes = [problem.system.modes[k] for k in group]
            A = np.array([mode.A for mode in modes])
            B = np.array([mode.B for mode in modes])
            loads = np.array([mode.offset for mode in modes]) @ y + support_of_sum(
                summands, y @ problem.disturbance.E[group]
            )
            aims = np.vstack([y, y @ A])
            for x in safe.support_points(aims[np.isfinite(safe.support(aims)) & aims.any(axis=1)]):
                terms = np.abs(y) @ np.abs(A) @ np.abs(x) + np.abs(loads) + (abs(h[row]) or units[row])
                rounding = 8 * EPS * np.abs(y @ A) @ np.abs(safe.center)
                rooms = h[row] + _NOTICEABLE * terms + rounding - y @ A @ x - loads
                if not _has_input(problem, x, y @ B, rooms):
                    reason = f"no input keeps this state within {problem.state.labels[row]}"
                    raise Rejection("invariance", reason, y, x, modes=group)


def _groups(problem: PosedProblem) -> list[list[int]]:
    """An input that sees the disturbance need not serve each mode's worst one at once."""
    return mode_groups(len(problem.system.modes), problem.mode_known or problem.disturbance.measured)


def _needs_input(problem: PosedProblem) -> bool:
    """Whether the limits may forbid an input of zero."""
    return bool((problem.input.h < 0).any() or len(problem.joint.h))


def _felt(y: Array, B: Array) -> Array:
    """What each input adds along y in each mode, without what is only rounding: an open limit would magnify that."""
    push = y @ B
    return np.where(np.abs(push) > _UNFELT * np.linalg.norm(B, axis=1), push, 0)


def _has_input(problem: PosedProblem, x: Array, push: Array, room: Array) -> bool:
    """Whether an input that is admissible at x has `push u <= room`. Limits count as a hair wider, for rounding."""
    J, G = np.hsplit(problem.joint.H, [problem.n])
    joint_room = problem.joint.h - J @ x + _NOTICEABLE * (np.abs(problem.joint.h) + np.abs(J) @ np.abs(x))
    rows = np.vstack([push, problem.input.H, G])
    input_room = problem.input.h + _ROUNDING * np.abs(problem.input.h)
    return nearest_point(np.zeros(problem.m), rows, np.r_[room, input_room, joint_room]) is not None


def _slow_states(proof_frame: ProofFrame, safe: ConvexSet, mode: int) -> tuple[Array, Array]:
    """Directions in which the mode moves slowly. For each, the support point that moves out fastest."""
    change = proof_frame.change.mid[mode]
    B = proof_frame.B.mid[mode]
    _, basis, count = schur(change.T, sort=lambda real, imaginary: np.hypot(real, imaginary) < SLOW)
    basis = basis[:, :count].T
    Y = np.vstack([_slow_directions(basis, change, inputs) for inputs in (B[:, :0], B)]) if count else basis
    if not len(Y):
        return Y, Y
    support_points = safe.support_points((Y + _TILT * unit(Y @ change)) @ proof_frame.start.inverse.mid)
    return Y, (support_points - safe.center) @ proof_frame.start.inverse.mid.T


def _slow_directions(basis: Array, change: Array, B: Array) -> Array:
    """Directions in the span of `basis` that the inputs B do not move, and that the plant itself moves slowly."""
    left, sizes, _ = np.linalg.svd(basis @ unit(B.T).T)
    basis = left[:, np.count_nonzero(sizes > _UNMOVED) :].T @ basis
    if len(basis):
        left, sizes, _ = np.linalg.svd(basis @ change, full_matrices=False)
        basis = left[:, sizes < SLOW].T @ basis
    if not len(basis):
        return np.asarray(basis)
    eigenvectors = np.linalg.eig((basis @ change @ basis.T).T)[1].real.T
    sampled = directions(len(basis), _SLOW_DIRECTIONS if len(basis) > 1 else 2)
    spread = np.vstack([np.eye(len(basis)), eigenvectors, sampled])
    return np.asarray(unit(np.vstack([spread, -spread]) @ basis))
