"""What holds the sets on a graph back, in the user's terms."""

from __future__ import annotations

from functools import partial

import numpy as np

from pwse_refine.errors import InputError
from pwse_refine.methods.polytope.node_prices import NodePrices, node_prices
from pwse_refine.numerics.arrays import Array
from pwse_refine.prepare.graph.models import GraphProblem
from pwse_refine.problem.model import Model
from pwse_refine.problem.problem import Problem
from pwse_refine.search.prices import LimitPrice, Named, Prices, by_label, limit_prices, ranking
from pwse_refine.search.state import State


def graph_prices(state: State) -> Prices:
    results = state.blocks[0].graph
    if results is None or results.bound is None:
        raise InputError("run: it has no upper bound yet, which the prices on a graph come from; resume it")
    posed = GraphProblem.of(state.problem)
    graph = posed.graph
    models = posed.models(results.centred.frames)
    by_node = node_prices(graph, models, results.bound)
    nodes = list(zip(posed.problems, models, by_node, strict=True))
    # A common limit counts at every node.
    state_limits = by_label(price for node in nodes for price in _state_limits(*node))
    input_limits = by_label(price for node in nodes for price in _input_limits(*node))
    elasticities = np.zeros(len(graph.edges))
    elasticities[np.concatenate(graph.leaving)] = np.concatenate([node.edges for node in by_node])
    weights = elasticities / (elasticities.sum() or 1)
    edges = dict(zip(("from", "to", "mode"), graph.edges.T, strict=True))
    edges |= {"weight": weights, "elasticity": elasticities}
    volumes = np.array([node.volume for node in by_node])
    disturbance = sum(node.disturbance for node in by_node)
    return Prices(
        "upper bound",
        state_limits,
        input_limits,
        modes=np.bincount(edges["mode"], weights, len(state.problem.modes)),
        disturbance=disturbance,
        arrays=partial(_arrays, state_limits + input_limits, edges, volumes, disturbance),
        details={
            "edges": [{"edge": k} | {key: column[k].item() for key, column in edges.items()} for k in ranking(weights)],
            "nodes": [{"node": k, "volume": volumes[k].item()} for k in ranking(-volumes)],
        },
    )


def _arrays(limits: list[LimitPrice], edges: dict[str, Array], volumes: Array, disturbance: float) -> Named:
    return {
        "limit": (("limit",), np.array([price.label for price in limits], str)),
        "limit_multiplier": (("limit",), np.array([price.sensitivity for price in limits])),
        "limit_elasticity": (("limit",), np.array([price.elasticity for price in limits])),
        "volume": (("node",), volumes),
        "disturbance_elasticity": ((), np.array(disturbance)),
        **{f"edge_{key}": (("edge",), column) for key, column in edges.items()},
    }


def _state_limits(problem: Problem, model: Model, prices: NodePrices) -> list[LimitPrice]:
    """The model's last rows may be a window's, which are left out."""
    count = len(problem.state.h)
    multipliers = prices.state_limits[:count]
    sizes = np.linalg.norm(problem.state.H @ model.W, axis=1)
    return limit_prices(problem.state.labels, multipliers / sizes, multipliers * model.f[:count])


def _input_limits(problem: Problem, model: Model, prices: NodePrices) -> list[LimitPrice]:
    stated = Model.of(problem)
    sizes = np.linalg.norm(np.c_[stated.J @ model.W, stated.G * model.input_scale], axis=1)
    multipliers = prices.input_limits
    labels = problem.input.labels + problem.joint.labels
    return limit_prices(labels, multipliers.sum(axis=0) / sizes, (multipliers * model.g).sum(axis=0))
