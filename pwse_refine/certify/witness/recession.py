"""How nearly some lines stay lines, and the inputs that keep the states far along a ray inside."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pwse_refine.check.arithmetic.enclosures import extremes
from pwse_refine.check.arithmetic.quotient import Quotient
from pwse_refine.check.arithmetic.rationals import product, rational, rounded
from pwse_refine.check.errors import Rejection
from pwse_refine.check.lemmas.lines import keeps_lines, ray_stays
from pwse_refine.check.problem.limits import no_limits
from pwse_refine.check.problem.posed import PosedProblem
from pwse_refine.check.tables import Entries
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact import nearest_point


def slip(problem: PosedProblem, quotient: Quotient) -> float:
    """Zero if the checker finds that the problem keeps the lines. Otherwise the relative error."""
    if keeps_lines(problem, quotient):
        return 0.0
    unlimited = problem.replaced(system=replace(problem.system, state=no_limits(problem.state.names)))
    worst = unseen(problem.state.exact_H, quotient)
    if keeps_lines(unlimited, quotient):
        return worst
    worst = max(worst, unseen(problem.joint.exact_H[:, : problem.n], quotient))
    for mode in problem.system.modes:
        scale = np.abs(quotient.M) @ np.abs(mode.A) @ np.abs(quotient.lines.T)
        worst = max(worst, _relative((quotient.exact_M @ mode.exact_A @ quotient.exact_lines.T).size, scale))
    return worst


def unseen(H: Array, quotient: Quotient) -> float:
    """The same for rows that should not see the lines."""
    return _relative(product(H, quotient.exact_lines.T), np.abs(rounded(H)) @ np.abs(quotient.lines.T))


def _relative(error: Array, scale: Array) -> float:
    wrong = error != 0
    return float((np.abs(rounded(error[wrong])) / scale[wrong].clip(1e-300)).clip(1e-17).max(initial=0))


def escaping_rays(problem: PosedProblem, rays: Array) -> list[int]:
    """Those that pass a limit, or that no unlimited input keeps in the cone. With none, the cone may be added."""
    return [k for k, ray in enumerate(rational(rays)) if _witnesses(problem, ray, rational(rays)) is None]


def ray_witnesses(problem: PosedProblem, rays: Array) -> list[dict[str, Any]]:
    by_ray = []
    for ray in rays:
        if (witnesses := _witnesses(problem, ray, rays)) is None:
            raise Rejection(
                "invariance", "no input keeps the states far along this ray inside", rounded(ray), final=True
            )
        by_ray.append(witnesses)
    return by_ray


def _witnesses(problem: PosedProblem, ray: Array, rays: Array) -> dict[str, Any] | None:
    inputs = []
    modes = []
    for group in problem.groups:
        if (u := _input_along(problem, group, ray, rays)) is None:
            return None
        inputs.append(u)
        for mode in (problem.system.modes[k] for k in group):
            image = mode.exact_A @ ray + mode.exact_B @ u
            weights = [_weights_in_cone(end, rays) for end in extremes(image.mid, image.rad)]
            if any(row is None for row in weights):
                return None
            modes.append({"weights": np.array(weights)})
    witnesses = {"inputs": np.array(inputs), "modes": modes}
    return witnesses if ray_stays(problem, ray, rays, Entries(witnesses)) else None


def _input_along(problem: PosedProblem, group: list[int], ray: Array, rays: Array) -> Array | None:
    """The unknowns are the input, and for each mode the weights of the rays."""
    m = problem.m
    on_state, on_input, _ = problem.system.rows_on_input()
    axes = np.eye(m + len(group) * len(rays))
    H = [product(on_input, axes[:m]), rational(-axes[m:])]
    h = [-product(on_state, ray), rational(0 * axes[m:, 0])]
    for k, weights in zip(group, np.split(axes[m:], len(group)), strict=True):
        mode = problem.system.modes[k]
        gap = product(mode.exact_B.mid, axes[:m]) - product(rays.T, weights)
        image = product(mode.exact_A.mid, ray)
        H += [gap, -gap]
        h += [-image, image]
    unknowns = nearest_point(0 * axes[0], np.vstack(H), np.concatenate(h))
    return None if unknowns is None else unknowns[:m]


def _weights_in_cone(point: Array, rays: Array) -> Array | None:
    zeros = rational(np.zeros(len(rays)))
    return nearest_point(zeros, np.vstack([rays.T, -rays.T, rational(-np.eye(len(rays)))]), np.r_[point, -point, zeros])
