"""The duals of every kept round as named arrays, in the user's coordinates. docs/commands.md lists them."""

from __future__ import annotations

import numpy as np

from pwse_refine.methods.piecewise.mining.blocks import SolvedBlock, coordinate_names
from pwse_refine.methods.piecewise.mining.prices import cell_weights, disturbance_price, input_prices, state_prices
from pwse_refine.methods.piecewise.refinement.fitting import Solved
from pwse_refine.numerics.arrays import Array, dots
from pwse_refine.prepare.reduction.lines import unit_volume
from pwse_refine.search.prices import Named, limit_columns, limit_labels
from pwse_refine.search.state import State


def dual_arrays(state: State, blocks: list[SolvedBlock]) -> Named:
    names = coordinate_names(state, blocks)
    limits = limit_labels(state.problem)
    records = [
        {"round": ((), np.array(number)), "block": ((), np.array(place)), **_record(block, solved, len(names), limits)}
        for place, block in enumerate(blocks)
        for number, solved in _kept_rounds(block).items()
    ]
    arrays = {
        name: (("round", *dims), _padded([record[name][1] for record in records]))
        for name, (dims, _) in records[0].items()
    }
    return arrays | {"coordinate": (("coordinate",), np.array(names)), "limit": (("limit",), np.array(limits, str))}


def _kept_rounds(block: SolvedBlock) -> dict[int, Solved]:
    """A leader that was found since the last round ended counts for the round under way."""
    fans = block.fans
    kept = {number: member.solved for number, member in sorted(fans.leaders.items())}
    is_new = all(member.candidate != fans.members[0].candidate for member in fans.leaders.values())
    return kept | ({len(fans.history): fans.members[0].solved} if is_new else {})


def _record(block: SolvedBlock, solved: Solved, count: int, limits: list[str]) -> Named:
    fan_problem = block.fan_problem
    fan = solved.partition
    duals = solved.duals
    to_user = block.to_user[:, :count]
    rays = fan.rays @ to_user
    cuts = duals.directions @ to_user
    lengths = np.linalg.norm(rays, axis=1, keepdims=True)
    near, _, far, _ = fan.walls
    rays = rays / lengths
    pulls = duals.ray_pulls @ np.linalg.pinv(to_user).T * lengths
    prices = state_prices(fan_problem, solved) + input_prices(fan_problem, solved)
    sensitivity, elasticity = limit_columns(block.in_user_words(prices), limits)
    quotient = unit_volume(block.part.reduction.quotient) if block.part.reduction else 1.0
    return {
        "volume": ((), np.array(fan_problem.volume_model(solved.set).volume * fan_problem.unit_volume * quotient)),
        "pieces": ((), np.array(fan.pieces)),
        "ray_direction": (("ray", "coordinate"), rays),
        "ray_multiplier": (("ray",), duals.ray_loads),
        "ray_pull": (("ray", "coordinate"), pulls - dots(pulls, rays)[:, None] * rays),
        "cell_rays": (("cell", "corner"), fan.cells),
        "cell_multiplier": (("cell",), cell_weights(fan_problem, solved)),
        "wall_cells": (("wall", "side"), np.c_[near, far]),
        "wall_multiplier": (("wall",), duals.walls),
        "cut_direction": (("cut", "coordinate"), cuts / np.linalg.norm(cuts, axis=1, keepdims=True)),
        "cut_mode": (("cut",), duals.modes),
        "cut_multiplier": (("cut",), duals.weights),
        "limit_multiplier": (("limit",), sensitivity),
        "limit_elasticity": (("limit",), elasticity),
        "disturbance_elasticity": ((), np.array(disturbance_price(fan_problem, solved))),
    }


def _padded(parts: list[Array]) -> Array:
    """Rounds differ in size: numbers are filled up with NaN, and indices with -1."""
    shape = np.max([part.shape for part in parts], axis=0).astype(int)
    whole = np.full((len(parts), *shape), np.nan if parts[0].dtype.kind == "f" else -1)
    for row, part in enumerate(parts):
        whole[row, ...][tuple(slice(size) for size in part.shape)] = part
    return whole
