"""The plant, its graph and its limits, as the arrays that c/filter.c reads. With no graph there is one node."""

from __future__ import annotations

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.codegen import literals
from pwse_refine.codegen.parts import Part, parts_of
from pwse_refine.codegen.precision import SINGLE, Precision
from pwse_refine.control.admissible import AdmissibleInputs
from pwse_refine.control.plants import unseen_pushes
from pwse_refine.exact.rationals import product, rounded
from pwse_refine.sets.base import ConvexSet
from pwse_refine.systems.problem import Problem


def parts_of_nodes(plant: Problem, safe: ConvexSet) -> list[Part]:
    """Node by node. A part has the disturbances of the edges that enter its node, in their order."""
    graph = plant.graph
    pushes = unseen_pushes(plant)
    modes = [graph.edges[edges, 2] if edges else [0] for edges in graph.entering]
    return [part for own, arriving in zip(safe.nodes, modes, strict=True) for part in parts_of(own, pushes[arriving])]


def graph_arrays(plant: Problem) -> dict[str, Array]:
    graph = plant.graph
    arrivals = np.zeros(len(graph.edges), int)
    for edges in graph.entering:
        arrivals[edges] = np.arange(len(edges))
    return {
        "edge_starts": graph.edges[:, 0],
        "edge_ends": graph.edges[:, 1],
        "edge_modes": graph.edges[:, 2],
        "edge_arrivals": arrivals,
        "leaving_starts": np.cumsum([0, *map(len, graph.leaving)]),
        "leaving": np.concatenate(graph.leaving),
    }


def plant_arrays(plant: Problem, safe: ConvexSet, parts: list[Part], precision: Precision) -> dict[str, Array]:
    disturbance = plant.disturbance
    centres = np.array([own.center for own in safe.nodes])
    held = centres.astype(np.float32).astype(float) if precision is SINGLE else centres
    unseen = np.zeros(disturbance.size) if disturbance.measured else disturbance.middle
    drifts = []
    for start, end, mode in plant.edges:
        # It is worked out exactly, and from the centre as C holds it, since its terms cancel.
        reached = product(plant.system.modes[mode].step.mid, np.r_[held[start], np.zeros(plant.m), 1, unseen])
        drifts.append(rounded(reached - safe.nodes[end].exact_center))
    arrays = {
        "centres": held,
        "A": np.array([A for A, _ in plant.modes]),
        "B": np.array([B for _, B in plant.modes]),
        "drifts": np.array(drifts),
        "push_sizes": np.abs(unseen_pushes(plant)).max(axis=2).sum(axis=1).max(axis=0),
        "state_slopes": np.max([part.state_slopes for part in parts], axis=0),
    }
    return arrays | ({"E": disturbance.E} if disturbance.measured else {})


def input_limit_count(plant: Problem) -> int:
    """At each node. One with fewer gets rows that always hold."""
    return max(len(own.input.h) for own in plant.at_nodes)


def limit_arrays(plant: Problem, safe: ConvexSet, precision: Precision) -> dict[str, Array]:
    count = input_limit_count(plant)
    size = input_size(plant, safe)
    by_node = [_limits_at(own, count, size, precision) for own in plant.at_nodes]
    return {name: np.array([own[name] for own in by_node]) for name in by_node[0]}


def _limits_at(plant: Problem, count: int, size: float, precision: Precision) -> dict[str, Array]:
    inputs = AdmissibleInputs(plant.input.H, plant.input.h)
    spare = count - len(plant.input.h)
    on_input = np.vstack([plant.input.H, np.zeros((spare, plant.m)), plant.joint.H[:, plant.n :]])
    on_state = np.vstack([np.zeros((count, plant.n)), plant.joint.H[:, : plant.n]])
    bounds = literals.rounded_towards(np.r_[plant.input.h, np.ones(spare), plant.joint.h], -1, precision)
    is_bound = (np.abs(on_input).sum(axis=1) == 1) & (np.abs(on_input).max(axis=1) == 1) & ~on_state.any(axis=1)
    sizes = np.abs(bounds) + np.abs(on_input) @ np.minimum(np.maximum(-inputs.lower, inputs.upper), size)
    lowest = literals.rounded_towards(inputs.lower, 1, precision)
    highest = literals.rounded_towards(inputs.upper, -1, precision)
    return {
        "limits_on_input": on_input,
        "limits_on_state": on_state,
        "limit_bounds": bounds,
        "limit_sizes": np.where(is_bound, 0, sizes),
        "lowest_inputs": lowest,
        "highest_inputs": highest,
        "resting_inputs": inputs.middle.clip(lowest, highest),
    }


def input_size(plant: Problem, safe: ConvexSet) -> float:
    """Roughly that of the largest input that can be of use."""
    inputs = AdmissibleInputs(plant.input.H, plant.input.h)
    effects = [np.linalg.solve(safe.nodes[end].frame, plant.modes[mode][1]) for _, end, mode in plant.edges]
    strength = np.abs(effects).max(axis=(0, 1))
    limited = np.maximum(np.abs(inputs.lower), np.abs(inputs.upper))
    sizes = np.where(np.isfinite(limited), limited, 10 / np.where(strength > 0, strength, 10))
    return float(np.r_[sizes, np.abs(plant.input.h).min(initial=1.0)].max())
