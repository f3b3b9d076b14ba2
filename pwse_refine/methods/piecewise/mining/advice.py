"""What holds a set back, read from its stored duals and told in the user's terms. Nothing is solved."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from pwse_refine.check.problem.limits import combination
from pwse_refine.methods.piecewise.mining.arrays import dual_arrays
from pwse_refine.methods.piecewise.mining.blocks import SolvedBlock, coordinate_names, solved_blocks
from pwse_refine.methods.piecewise.mining.prices import (
    cell_weights,
    disturbance_price,
    input_prices,
    state_prices,
)
from pwse_refine.methods.piecewise.mining.suggestion import suggested
from pwse_refine.methods.piecewise.refinement.signals import wall_middles
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.search.prices import Prices
from pwse_refine.search.state import State

_LISTED = 10
_SHOWN_SHARE = 0.01  # a label leaves out the terms below this share of its largest


def partition_prices(state: State) -> Prices | None:
    blocks = solved_blocks(state)
    if not blocks:
        return None
    names = coordinate_names(state, blocks)
    lists = [_cones_and_walls(block, names) for block in blocks]
    details = {}
    for key in ("cones", "walls"):
        rows = ({**row, "weight": row["weight"] / len(blocks)} for of_block in lists for row in of_block[key])
        details[key] = sorted(rows, key=lambda row: -row["weight"])[:_LISTED]
    by_block = [block.best.duals for block in blocks]
    return Prices(
        "piecewise",
        [price for block in blocks for price in block.in_user_words(state_prices(block.fan_problem, block.best))],
        [price for block in blocks for price in block.in_user_words(input_prices(block.fan_problem, block.best))],
        modes=np.sum([np.bincount(duals.modes, duals.weights, len(state.problem.modes)) for duals in by_block], axis=0),
        disturbance=sum(disturbance_price(block.fan_problem, block.best) for block in blocks),
        arrays=partial(dual_arrays, state, blocks),
        measure=state.options.objective,
        mirrored=all(block.fan_problem.symmetric for block in blocks),
        details=details,
        suggest=partial(suggested, state),
    )


def _cones_and_walls(block: SolvedBlock, names: tuple[str, ...]) -> dict[str, list[dict[str, Any]]]:
    fan_problem = block.fan_problem
    solved = block.best
    to_user = block.to_user[:, : len(names)]
    fan = solved.partition
    sizes = np.linalg.norm(np.linalg.pinv(to_user), axis=1)

    def in_words(y: Array) -> dict[str, Any]:
        direction = unit(y @ to_user)
        reach = np.abs(direction) * sizes
        rounded = np.where(reach > _SHOWN_SHARE * reach.max(), direction, 0)
        return {"direction": direction.tolist(), "label": combination(rounded, names)}

    near, _, far, _ = fan.walls
    middles = wall_middles(fan)
    return {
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


def _ranked(weights: Array) -> list[tuple[int, float]]:
    return [(int(k), float(weights[k] / (weights.sum() or 1))) for k in np.argsort(-weights, kind="stable")[:_LISTED]]
