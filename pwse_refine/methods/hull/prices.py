"""What holds a hull back, from the prices that its search has stored for each round."""

from __future__ import annotations

import os
from collections import defaultdict
from typing import Any

import numpy as np

from pwse_refine.methods.piecewise.mining.blocks import labels_of_copy
from pwse_refine.numerics.arrays import Array
from pwse_refine.run.store.named_arrays import Named, write_named
from pwse_refine.search.block import BlockState
from pwse_refine.search.state import State

_ROUNDS = 3  # the last ones, over which prices are averaged. Each round has its own error of sampling.


def is_mined_from_hull(state: State) -> bool:
    """Where a run has solved a partition too, that is what `mine` is about."""
    return any(block.hull for block in state.blocks) and not any(block.fans.members for block in state.blocks)


def hull_obstacles(state: State) -> dict[str, Any]:
    copies = _copies(state)
    found: dict[str, Any] = {"set": "hull", "measure": "volume", "cones": [], "walls": []}
    found["mirrored"] = all(block.centred and block.centred.symmetric for block, _ in copies)
    for key in ("state_limits", "input_limits"):
        rows: dict[str, dict[str, Any]] = {}  # the rows of a norm share a label
        for block, states in copies:
            for label, room, elasticities in _limits(state, block, states, key):
                row = rows.setdefault(label, {"label": label, "sensitivity": 0.0, "elasticity": 0.0})
                row["sensitivity"] += _recent(elasticities) / room
                row["elasticity"] += _recent(elasticities)
        found[key] = sorted(rows.values(), key=lambda row: -round(row["elasticity"], 9))
    results = [block.hull for block, _ in copies if block.hull]
    by_mode = np.mean([own.modes[-_ROUNDS:].mean(axis=0) for own in results], axis=0)
    found["modes"] = [{"mode": int(k), "weight": float(by_mode[k])} for k in np.argsort(-by_mode, kind="stable")]
    if state.problem.disturbance.varies:
        found["disturbance"] = {"elasticity": sum(_recent(own.disturbance) for own in results)}
    return found


def write_hull_prices(state: State, out: str | os.PathLike[str]) -> None:
    problem = state.problem
    labels = list(dict.fromkeys(problem.state.labels + problem.input.labels + problem.joint.labels))
    columns: dict[str, list[Array]] = defaultdict(list)
    for place, (block, states) in enumerate(_copies(state)):
        assert block.hull
        elasticity = np.zeros((len(block.hull), len(labels)))
        sensitivity = elasticity.copy()
        for key in ("state_limits", "input_limits"):
            for label, room, own in _limits(state, block, states, key):
                elasticity[:, labels.index(label)] += own
                sensitivity[:, labels.index(label)] += own / room
        columns["round"].append(np.arange(len(block.hull)))
        columns["block"].append(np.full(len(block.hull), place))
        columns["volume"].append(block.hull.volumes)
        columns["limit_multiplier"].append(sensitivity)
        columns["limit_elasticity"].append(elasticity)
        columns["mode_weight"].append(block.hull.modes)
        columns["disturbance_elasticity"].append(block.hull.disturbance)
    arrays: Named = {"limit": (("limit",), np.array(labels, str))}
    for name, parts in columns.items():
        joined = np.concatenate(parts)
        arrays[name] = ("round", name.partition("_")[0])[: joined.ndim], joined
    write_named(out, arrays, {"problem": problem.name, "measure": "volume"})


def _copies(state: State) -> list[tuple[BlockState, Array]]:
    return [(block, states) for block in state.blocks if block.hull for states in block.copies]


def _recent(by_round: Array) -> float:
    return float(by_round[-_ROUNDS:].mean())


def _limits(state: State, block: BlockState, states: Array, key: str) -> list[tuple[str, float, Array]]:
    """Each limit of the user's, the room that it leaves the centre in her units, and its elasticity in each round."""
    assert block.hull and block.reduction and block.centred
    problem = block.reduction.problem
    model = block.centred.model
    if key == "state_limits":
        labels = problem.state.labels
        rooms = problem.state.h - problem.state.H @ model.center
    else:
        labels = problem.input.labels + problem.joint.labels
        trim = model.trim.mean(axis=0)
        rooms = np.r_[
            problem.input.h - problem.input.H @ trim, problem.joint.h - problem.joint.H @ np.r_[model.center, trim]
        ]
    own = labels_of_copy(state, block, states)
    rows = zip(labels, rooms.tolist(), getattr(block.hull, key).T, strict=True)
    return [(own[label], room, elasticities) for label, room, elasticities in rows if label in own]
