"""What holds a set back, read from its stored duals and told in the user's terms. Nothing is solved."""

from __future__ import annotations

from typing import Any

import numpy as np

from pwse_refine.methods.piecewise.mining.blocks import Block, coordinate_names, solved_blocks
from pwse_refine.methods.piecewise.mining.prices import (
    LimitPrices,
    cell_weights,
    disturbance_price,
    input_prices,
    state_prices,
)
from pwse_refine.methods.piecewise.refinement.signals import wall_middles
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.problem.limits import combination
from pwse_refine.search.state import State

_LISTED = 10


def mined(state: State) -> dict[str, Any]:
    """Each list is ranked, worst obstacle first. docs/commands.md explains the keys."""
    blocks = solved_blocks(state)
    names = coordinate_names(state, blocks)
    lists = [_obstacles(block, names) for block in blocks]
    found: dict[str, Any] = {
        "measure": state.options.objective,
        "mirrored": all(own.fan_problem.symmetric for own in blocks),
    }
    for key in ("state_limits", "input_limits"):
        found[key] = sorted((row for own in lists for row in own[key]), key=lambda row: -round(row["elasticity"], 9))
    duals = [block.part.fans.members[0].solved.duals for block in blocks]
    by_mode = np.sum([np.bincount(own.modes, own.weights, len(state.problem.modes)) for own in duals], axis=0)
    found["modes"] = [{"mode": k, "weight": weight} for k, weight in _ranked(by_mode, len(by_mode))]
    for key in ("cones", "walls"):
        rows = ({**row, "weight": row["weight"] / len(blocks)} for own in lists for row in own[key])
        found[key] = sorted(rows, key=lambda row: -row["weight"])[:_LISTED]
    if state.problem.disturbance.varies:
        prices = (disturbance_price(block.fan_problem, block.part.fans.members[0].solved) for block in blocks)
        found["disturbance"] = {"elasticity": sum(prices)}
    return found


def _obstacles(block: Block, names: tuple[str, ...]) -> dict[str, list[dict[str, Any]]]:
    fan_problem = block.fan_problem
    solved = block.part.fans.members[0].solved
    to_user = block.to_user[:, : len(names)]
    fan = solved.partition
    sizes = np.linalg.norm(np.linalg.pinv(to_user), axis=1)

    def in_words(y: Array) -> dict[str, Any]:
        direction = unit(y @ to_user)
        reach = np.abs(direction) * sizes
        rounded = np.where(reach > 0.01 * reach.max(), direction, 0)
        return {"direction": direction.tolist(), "label": combination(rounded, names)}

    (near, _, far, _) = fan.walls
    middles = wall_middles(fan)
    return {
        "state_limits": _limits(block, state_prices(fan_problem, solved)),
        "input_limits": _limits(block, input_prices(fan_problem, solved)),
        "cones": [
            {"cone": k, "weight": weight, **in_words(fan.R[k].sum(axis=0))}
            for k, weight in _ranked(cell_weights(fan_problem, solved))
        ],
        "walls": [
            {"cones": [int(near[k]), int(far[k])], "weight": weight, **in_words(middles[k])}
            for k, weight in _ranked(solved.duals.walls.clip(0))
            if fan.n > 1
        ],
    }


def _ranked(weights: Array, count: int = _LISTED) -> list[tuple[int, float]]:
    return [(int(k), float(weights[k] / (weights.sum() or 1))) for k in np.argsort(-weights, kind="stable")[:count]]


def _limits(block: Block, prices: LimitPrices) -> list[dict[str, Any]]:
    """The sides of a window are no limits of the user's, so they are left out. The rows of a norm share a label."""
    labels = np.array(prices.labels, object)
    return [
        {
            "label": block.labels[label],
            "sensitivity": float(prices.sensitivity[labels == label].sum()),
            "elasticity": float(prices.elasticity[labels == label].sum()),
        }
        for label in dict.fromkeys(prices.labels)
        if label in block.labels
    ]
