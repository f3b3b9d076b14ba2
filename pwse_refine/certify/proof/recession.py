"""Lines and rays that may be added to an invariant set."""

from __future__ import annotations

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.certify.verdict import Rejection
from pwse_refine.exact.rationals import nearest_point, rational
from pwse_refine.geometry.quotient import Quotient
from pwse_refine.systems.dynamics import Mode
from pwse_refine.systems.loops import System
from pwse_refine.systems.problem import Problem, mode_groups


def across(problem: Problem, quotient: Quotient) -> Problem:
    """The problem for `y = M x`. It says all there is to say about x only if `slip` finds none."""
    M, kept, n = quotient.M, quotient.kept, problem.n
    modes = tuple(Mode(M @ k.A[:, kept], M @ k.B, M @ k.offset, M @ k.E) for k in problem.system.modes)
    names, pairs = tuple(problem.state.names[k] for k in kept), np.r_[kept, n : n + problem.m]
    joint = problem.joint.through(np.eye(n + problem.m)[:, pairs], names + problem.input.names)
    system = System(modes, problem.state.through(quotient.embedding, names), problem.input, joint)
    return problem.derived(system, center=None if problem.center is None else M @ problem.center)


def slip(problem: Problem, quotient: Quotient) -> float:
    """Zero if no limit sees the lines, they stay lines, and `across` rounds nothing. Otherwise the relative error."""
    M, limits = quotient.M, np.vstack([problem.state.H, problem.joint.H[:, : problem.n]])
    worst = unseen(limits, quotient)
    for whole, part in zip(problem.system.modes, across(problem, quotient).system.modes, strict=True):
        step, rest = np.c_[whole.A, whole.B, whole.offset, whole.E], np.c_[part.B, part.offset, part.E]
        error = rational(M) @ rational(step) - np.hstack([rational(part.A) @ rational(M), rational(rest)])
        worst = max(worst, _relative(error, np.abs(M) @ np.abs(step) + np.abs(np.c_[part.A @ M, rest])))
    return worst


def unseen(H: Array, quotient: Quotient) -> float:
    """The same for rows that should not see the lines."""
    return _relative(rational(H) @ rational(quotient.lines.T), np.abs(H) @ np.abs(quotient.lines.T))


def _relative(error: Array, scale: Array) -> float:
    wrong = error != 0
    return float((np.abs(error[wrong].astype(float)) / scale[wrong].clip(1e-300)).clip(1e-17).max(initial=0))


def escaping_rays(problem: Problem, rays: Array) -> list[int]:
    """Those that pass a limit, or that no unlimited input keeps in the cone. With none, the cone may be added."""
    return [k for k, ray in enumerate(rational(rays)) if not _stays(problem, ray, rational(rays))]


def prove_rays(problem: Problem, rays: Array) -> None:
    for k in escaping_rays(problem, rays)[:1]:
        raise Rejection("invariance", "no input keeps the states far along this ray inside", rays[k], final=True)


def _stays(problem: Problem, ray: Array, rays: Array) -> bool:
    """The unknowns are the input, and for each mode the weights of the rays."""
    if (rational(problem.state.H) @ ray > 0).any():
        return False
    n, m, joint = problem.n, problem.m, rational(problem.joint.H)
    for group in mode_groups(len(problem.modes), problem.mode_known):
        axes = rational(np.eye(m + len(group) * len(rays)))
        H = [rational(problem.input.H) @ axes[:m], joint[:, n:] @ axes[:m], -axes[m:]]
        h = [rational(0 * problem.input.h), -joint[:, :n] @ ray, 0 * axes[m:, 0]]
        for k, weights in zip(group, np.split(axes[m:], len(group)), strict=True):
            A, B = map(rational, problem.modes[k])
            gap = B @ axes[:m] - rays.T @ weights
            H, h = [*H, gap, -gap], [*h, -A @ ray, A @ ray]
        if nearest_point(0 * axes[0], np.vstack(H), np.concatenate(h)) is None:
            return False
    return True
