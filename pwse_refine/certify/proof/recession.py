"""Lines and rays that may be added to an invariant set."""

from __future__ import annotations

import numpy as np

from pwse_refine.certify.verdict import Rejection
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact.enclosures import Enclosure
from pwse_refine.numerics.exact.rationals import nearest_point, product, rational, rounded, solution
from pwse_refine.numerics.geometry.quotient import Quotient
from pwse_refine.problem.loops import System
from pwse_refine.problem.modes import Mode
from pwse_refine.problem.problem import Problem


def across(problem: Problem, quotient: Quotient) -> Problem:
    """The problem for `y = M x`. It says all there is to say about x only if `slip` finds none."""
    M = quotient.exact_M
    kept = quotient.kept
    n = problem.n
    columns = np.r_[kept, n : problem.system.modes[0].step.mid.shape[1]]
    modes = tuple(Mode(M @ mode.step[:, columns], mode.m) for mode in problem.system.modes)
    names = tuple(problem.state.names[k] for k in kept)
    pairs = np.eye(n + problem.m)[:, np.r_[kept, n : n + problem.m]]
    joint = problem.joint.through(pairs, names + problem.input.names)
    system = System(modes, problem.state.through(quotient.embedding, names), problem.input, joint)
    return problem.derived(system, center=None if problem.center is None else quotient.M @ problem.center)


def slip(problem: Problem, quotient: Quotient) -> float:
    """Zero if no limit sees the lines and they stay lines, perhaps under a free input. Otherwise the relative error."""
    on_state = unseen(problem.state.exact_H, quotient)
    if all(_input_holds_lines(problem, quotient, group) for group in problem.groups):
        return on_state
    worst = max(on_state, unseen(problem.joint.exact_H[:, : problem.n], quotient))
    M, L = quotient.exact_M, quotient.exact_lines.T
    continuous = problem.system.continuous
    if continuous and not any(product(product(M, A), L).any() for A in continuous):
        return worst
    for mode in problem.system.modes:
        scale = np.abs(quotient.M) @ np.abs(mode.A) @ np.abs(quotient.lines.T)
        worst = max(worst, _relative((M @ mode.exact_A @ L).size, scale))
    return worst


def _input_holds_lines(problem: Problem, quotient: Quotient, group: list[int]) -> bool:
    """Whether an input `U t`, which no limit sees, keeps the states `L t` on the lines in every mode of the group.

    Adding it to the input for `M x` then changes nothing across the lines.
    """
    M, L, n = quotient.exact_M, quotient.exact_lines.T, problem.n
    modes = [problem.system.modes[k] for k in group]
    joint = problem.joint.exact_H
    on_input = Enclosure.joined([problem.input.exact_H, joint[:, n:], *(M @ mode.exact_B for mode in modes)])
    none = np.zeros((len(problem.input.h), L.shape[1]))
    on_lines = Enclosure.joined([none, product(joint[:, :n], L), *(M @ mode.exact_A @ L for mode in modes)])
    U = solution(on_input.mid, -on_lines.mid)
    return U is not None and (on_input @ U + on_lines).is_exact


def unseen(H: Array, quotient: Quotient) -> float:
    """The same for rows that should not see the lines."""
    return _relative(product(H, quotient.exact_lines.T), np.abs(rounded(H)) @ np.abs(quotient.lines.T))


def _relative(error: Array, scale: Array) -> float:
    wrong = error != 0
    return float((np.abs(rounded(error[wrong])) / scale[wrong].clip(1e-300)).clip(1e-17).max(initial=0))


def escaping_rays(problem: Problem, rays: Array) -> list[int]:
    """Those that pass a limit, or that no unlimited input keeps in the cone. With none, the cone may be added."""
    return [k for k, ray in enumerate(rational(rays)) if not _stays(problem, ray, rational(rays))]


def prove_rays(problem: Problem, rays: Array) -> None:
    for k in escaping_rays(problem, rays)[:1]:
        raise Rejection(
            "invariance", "no input keeps the states far along this ray inside", rounded(rays[k]), final=True
        )


def _stays(problem: Problem, ray: Array, rays: Array) -> bool:
    """The unknowns are the input, and for each mode the weights of the rays."""
    if (product(problem.state.exact_H, ray) > 0).any():
        return False
    n = problem.n
    m = problem.m
    joint = problem.joint.exact_H
    for group in problem.groups:
        modes = [problem.system.modes[k] for k in group]
        axes = np.eye(m + len(group) * len(rays))
        H = [product(problem.input.exact_H, axes[:m]), product(joint[:, n:], axes[:m]), rational(-axes[m:])]
        h = [rational(0 * problem.input.h), -product(joint[:, :n], ray), rational(0 * axes[m:, 0])]
        for mode, weights in zip(modes, np.split(axes[m:], len(group)), strict=True):
            gap = product(mode.exact_B.mid, axes[:m]) - product(rays.T, weights)
            image = product(mode.exact_A.mid, ray)
            H += [gap, -gap]
            h += [-image, image]
        unknowns = nearest_point(0 * axes[0], np.vstack(H), np.concatenate(h))
        if unknowns is None:
            return False
        if not all(_in_cone(mode.exact_A @ ray + mode.exact_B @ unknowns[:m], rays) for mode in modes):
            return False
    return True


def _in_cone(point: Enclosure, rays: Array) -> bool:
    """A box of k sides lies in the hull of its middle plus or minus k times each half-width."""
    offsets = np.diag(point.rad)[point.rad != 0]
    rows = np.vstack([rays.T, -rays.T, rational(-np.eye(len(rays)))])
    zeros = rational(np.zeros(len(rays)))
    ends = point.mid + len(offsets) * np.vstack([offsets, -offsets])
    return all(nearest_point(zeros, rows, np.r_[end, -end, zeros]) is not None for end in ends)
