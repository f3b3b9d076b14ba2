"""What holds the sets on a graph back, in the user's terms."""

from __future__ import annotations

import os
from collections import defaultdict
from typing import Any

import numpy as np

from pwse_refine.errors import InputError
from pwse_refine.methods.polytope.node_prices import NodePrices, node_prices
from pwse_refine.numerics.arrays import Array
from pwse_refine.prepare.graph.models import GraphProblem
from pwse_refine.problem.model import Model
from pwse_refine.problem.problem import Problem
from pwse_refine.run.store.named_arrays import Named, write_named
from pwse_refine.search.state import State


def graph_obstacles(state: State) -> dict[str, Any]:
    results = state.blocks[0].graph
    if results is None or results.bound is None:
        raise InputError("run: it has no upper bound yet, which the prices on a graph come from; resume it")
    posed = GraphProblem.of(state.problem)
    graph = posed.graph
    models = posed.models(results.centred.frames)
    prices = node_prices(graph, models, results.bound)
    found: dict[str, Any] = {"set": "upper bound", "measure": "volume", "mirrored": False, "cones": [], "walls": []}
    for key, priced in (("state_limits", _state_limits), ("input_limits", _input_limits)):
        totals: dict[str, Array] = defaultdict(lambda: np.zeros(2))  # a common limit counts at every node
        for at_node in zip(posed.problems, models, prices, strict=True):
            for label, *figures in zip(*priced(*at_node), strict=True):
                totals[label] += figures
        rows = [{"label": label, "sensitivity": own[0], "elasticity": own[1]} for label, own in totals.items()]
        found[key] = sorted(rows, key=lambda row: -round(row["elasticity"], 9))
    by_edge = np.zeros(len(graph.edges))
    by_edge[np.concatenate(graph.leaving)] = np.concatenate([own.edges for own in prices])
    weights = by_edge / (by_edge.sum() or 1)
    found["edges"] = [
        dict(zip(("from", "to", "mode"), graph.edges[k].tolist(), strict=True))
        | {"edge": k, "weight": weights[k], "elasticity": by_edge[k]}
        for k in _ranking(weights)
    ]
    by_mode = np.bincount(graph.edges[:, 2], weights, len(state.problem.modes))
    found["modes"] = [{"mode": k, "weight": by_mode[k]} for k in _ranking(by_mode)]
    found["nodes"] = [{"node": k, "volume": prices[k].volume} for k in _ranking(-np.array([p.volume for p in prices]))]
    if state.problem.disturbance.varies:
        found["disturbance"] = {"elasticity": sum(own.disturbance for own in prices)}
    return found


def write_graph_prices(state: State, found: dict[str, Any], out: str | os.PathLike[str]) -> None:
    """`found` is the result of `graph_obstacles`."""
    limits = found["state_limits"] + found["input_limits"]
    edges = sorted(found["edges"], key=lambda row: row["edge"])
    arrays: Named = {
        "limit": (("limit",), np.array([row["label"] for row in limits], str)),
        "limit_multiplier": (("limit",), np.array([row["sensitivity"] for row in limits])),
        "limit_elasticity": (("limit",), np.array([row["elasticity"] for row in limits])),
        "volume": (("node",), np.array([row["volume"] for row in sorted(found["nodes"], key=lambda row: row["node"])])),
        "disturbance_elasticity": ((), np.array(found.get("disturbance", {}).get("elasticity", 0.0))),
    }
    for key in ("from", "to", "mode", "weight", "elasticity"):
        arrays[f"edge_{key}"] = ("edge",), np.array([row[key] for row in edges])
    write_named(out, arrays, {"problem": state.problem.name, "measure": "volume"})


def _state_limits(problem: Problem, model: Model, prices: NodePrices) -> tuple[tuple[str, ...], Array, Array]:
    """The labels, sensitivities and elasticities. The model's last rows may be a window's, which are left out."""
    count = len(problem.state.h)
    own = prices.state_limits[:count]
    return problem.state.labels, own / np.linalg.norm(problem.state.H @ model.W, axis=1), own * model.f[:count]


def _input_limits(problem: Problem, model: Model, prices: NodePrices) -> tuple[tuple[str, ...], Array, Array]:
    stated = Model.of(problem)
    sizes = np.linalg.norm(np.c_[stated.J @ model.W, stated.G * model.input_scale], axis=1)
    own = prices.input_limits
    return problem.input.labels + problem.joint.labels, own.sum(axis=0) / sizes, (own * model.g).sum(axis=0)


def _ranking(weights: Array) -> list[int]:
    return list(np.argsort(-weights.round(9), kind="stable").tolist())
