"""What holds a set back, read from its stored duals and told in the user's terms. Nothing is solved."""

from __future__ import annotations

from typing import Any

import numpy as np

from pwse_refine.arrays import Array, unit
from pwse_refine.errors import InputError
from pwse_refine.geometry.fan import mirror_rays
from pwse_refine.refinement.drafting import Draft
from pwse_refine.refinement.fitting import Solved
from pwse_refine.refinement.rules import GROUPS
from pwse_refine.refinement.signals import wall_middles
from pwse_refine.sdp.setting import Setting
from pwse_refine.search.opening import piece_budget
from pwse_refine.search.state import State
from pwse_refine.sets.fan_set import coordinate_section
from pwse_refine.sets.files import FORMAT
from pwse_refine.systems.limits import Limits, combination

_LISTED = 10


def best_solved(state: State) -> tuple[Setting, Solved]:
    if state.setting is None or not state.members:
        why = "it has solved no partition" if state.seeded else "its round 0 is unfinished; resume it"
        raise InputError(f"run: the store holds no duals, because {why}")
    return state.setting, state.members[0].solved


def mined(state: State) -> dict[str, Any]:
    """Each list is ranked, worst obstacle first. docs/commands.md explains the keys."""
    setting, solved = best_solved(state)
    problem, duals, fan = state.problem, solved.duals, solved.partition
    model, n = setting.model, problem.n
    names = problem.state.names + problem.input.names * setting.is_lifted
    # The volume model is 2 / n times the relative volume, to first order.
    relative = n / 2 if setting.domain is None else 1 / solved.score
    rows = len(problem.state.h)
    state_scale = np.linalg.norm(problem.state.H @ model.W[:n], axis=1)
    if setting.is_lifted:  # the input limits follow the state limits and the closing box
        own = slice(rows + 2 * n, rows + 2 * n + len(problem.input.h))
        inputs = (
            duals.state_limits[own],
            model.F[own],
            model.f[own],
            np.linalg.norm(problem.input.H @ model.W[n:], axis=1),
        )
    else:
        inputs = (
            duals.input_limits,
            model.G,
            model.g.mean(axis=0),
            np.linalg.norm(problem.input.H * model.input_scale, axis=1),
        )
    states = duals.state_limits[:rows], model.F[:rows], model.f[:rows], state_scale

    def in_words(y: Array) -> dict[str, Any]:
        direction = unit(y @ np.linalg.inv(model.W))
        reach = np.abs(direction) * np.linalg.norm(model.W, axis=1)
        rounded = np.where(reach > 0.01 * reach.max(), direction, 0)
        return {"direction": direction.tolist(), "label": combination(rounded, names)}

    by_cell, by_mode = cell_weights(setting, solved), np.bincount(duals.modes, duals.weights, len(model.A))
    (near, _, far, _), middles = fan.walls, wall_middles(fan)
    return {
        "measure": state.options.objective,
        "mirrored": setting.symmetric,
        "state_limits": _limits(problem.state, *states, relative, setting.symmetric),
        "input_limits": _limits(problem.input, *inputs, relative, setting.symmetric),
        "modes": [{"mode": k, "weight": weight} for k, weight in _ranked(by_mode, len(by_mode))],
        "cones": [{"cone": k, "weight": weight, **in_words(fan.R[k].sum(axis=0))} for k, weight in _ranked(by_cell)],
        "walls": [
            {"cones": [int(near[k]), int(far[k])], "weight": weight, **in_words(middles[k])}
            for k, weight in _ranked(duals.walls.clip(0))
            if fan.n > 1
        ],
    }


def cell_weights(setting: Setting, solved: Solved) -> Array:
    """The invariance duals by cell. A direction on a wall is shared among the cells around it."""
    fan, duals = solved.partition, solved.duals
    mirrored = setting.symmetric and mirror_rays(fan) is not None
    weights = np.zeros(len(fan.cells))
    for Y in (duals.directions, -duals.directions)[: 1 + mirrored]:
        holds = (fan.H @ Y.T).min(axis=1) >= -1e-7
        weights += holds @ (duals.weights / holds.sum(axis=0).clip(1))
    return weights


def _ranked(weights: Array, count: int = _LISTED) -> list[tuple[int, float]]:
    return [(int(k), float(weights[k] / (weights.sum() or 1))) for k in np.argsort(-weights, kind="stable")[:count]]


def _limits(
    limits: Limits, prices: Array, H: Array, h: Array, scale: Array, relative: float, mirrored: bool
) -> list[dict[str, Any]]:
    if mirrored and len(h):  # a limit and its mirror image can only move together, so they share the gain
        twins = (np.abs(H @ H.T) > 1 - 1e-9) & np.isclose(h[:, None], h, rtol=1e-7)
        prices = twins @ prices / twins.sum(axis=1)
    entries = [
        {"label": label, "sensitivity": float(relative * price / size), "elasticity": float(relative * price * room)}
        for label, price, room, size in zip(limits.labels, prices, h, scale, strict=True)
    ]
    return sorted(entries, key=lambda entry: -round(entry["elasticity"], 9))


def next_partition(state: State) -> dict[str, Any]:
    """A partition file with the first new partition that the best-paying dual rule proposes."""
    setting, solved = best_solved(state)
    paid = {name: tally.recent_gain / (tally.recent_tries + 1) for name, tally in state.tallies.items()}
    drafts = (
        Draft(solved, rule, piece_budget(state), (state.options.seed, len(state.history), attempt))
        for attempt in range(5)
        for rule in sorted(GROUPS["dual"], key=lambda rule: -paid.get(rule.name, 0))
        if not rule.ascends
    )
    proposed = (partition for draft in drafts for partition, _ in draft(setting).partitions)
    fan = next((p for p in proposed if p.key not in state.candidates["key"]), solved.partition)
    n = setting.states
    cones, _ = coordinate_section(fan, n)
    H = np.linalg.inv(cones.R[:, :, :n]).transpose(0, 2, 1) @ setting.model.W[:n, :n].T
    return {"format": FORMAT, "pieces": [{"H": rows.tolist()} for rows in H]}
