"""The plant, its graph and its limits, as the arrays that c/filter.c reads. With no graph there is one node."""

from __future__ import annotations

import numpy as np

from pwse_refine.check.arithmetic.rationals import product, rounded
from pwse_refine.control.admissible import AdmissibleInputs
from pwse_refine.control.codegen import literals
from pwse_refine.control.codegen.parts import Part, parts_of
from pwse_refine.control.codegen.precision import SINGLE, Precision
from pwse_refine.control.joint_limits import limits_on_change
from pwse_refine.control.plants import unseen_generators
from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.problem import Problem
from pwse_refine.sets.base import ConvexSet

_OWN_LIMIT, _CHANGE_LIMIT, _OTHER_LIMIT = range(3)  # as in c/limits.c
_LEAST_SIZE = 1e-30  # since a size of 0 marks a mere bound
_USEFUL_MOVE = 10  # times the set's size: no input needs to move the state further


def parts_of_nodes(plant: Problem, safe: ConvexSet) -> list[Part]:
    """Node by node. A part has the disturbances of the edges that enter its node, in their order."""
    graph = plant.graph
    generators = unseen_generators(plant)
    modes = [graph.edges[edges, 2] if edges else [0] for edges in graph.entering]
    return [
        part
        for node_set, arriving in zip(safe.nodes, modes, strict=True)
        for part in parts_of(node_set, generators[arriving])
    ]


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
    centres = np.array([node_set.center for node_set in safe.nodes])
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
        "push_sizes": np.abs(unseen_generators(plant)).max(axis=2).sum(axis=1).max(axis=0),
        "state_slopes": np.max([part.state_slopes for part in parts], axis=0),
    }
    return arrays | ({"E": disturbance.E} if disturbance.measured else {})


def range_arrays(plant: Problem) -> dict[str, Array]:
    limits = plant.disturbance.limits
    return {"range_rows": limits.H, "range_bounds": limits.h} if plant.disturbance.measured else {}


def limit_count(plant: Problem) -> int:
    """At each node. One with fewer gets rows that always hold."""
    return max(len(at_node.input.h) + len(at_node.joint.h) for at_node in plant.at_nodes)


def limit_arrays(plant: Problem, safe: ConvexSet, precision: Precision) -> dict[str, Array]:
    count = limit_count(plant)
    useful = _useful_sizes(plant, safe)
    by_node = [_limits_at(at_node, count, useful, precision) for at_node in plant.at_nodes]
    return {name: np.array([arrays[name] for arrays in by_node]) for name in by_node[0]}


def _limits_at(plant: Problem, count: int, useful: Array, precision: Precision) -> dict[str, Array]:
    inputs = AdmissibleInputs(plant.input.H, plant.input.h, plant.input.unrounded)
    input_count = len(plant.input.h)
    spare = count - input_count - len(plant.joint.h)
    rows = np.vstack([np.pad(plant.input.H, ((0, 0), (plant.n, 0))), plant.joint.H])
    on_state, on_input = np.hsplit(np.pad(rows, ((0, spare), (0, 0))), [plant.n])
    bounds = np.r_[plant.input.h, plant.joint.h, np.ones(spare)]
    ranks = np.r_[np.full(input_count, _OWN_LIMIT), np.where(limits_on_change(plant), _CHANGE_LIMIT, _OTHER_LIMIT)]
    usual = np.abs(on_input) @ np.minimum(np.maximum(-inputs.lower, inputs.upper), useful)
    is_bound = np.r_[inputs.is_bound, np.zeros(len(plant.joint.h), bool), np.ones(spare, bool)]
    lowest = literals.rounded_towards(inputs.lower, 1, precision)
    highest = literals.rounded_towards(inputs.upper, -1, precision)
    if precision is SINGLE and (lowest > highest).any():
        name = plant.input.names[int((lowest > highest).argmax())]
        raise InputError(f"float: no number in single precision is within the limits on {name}; keep double")
    return {
        "limits_on_input": on_input,
        "limits_on_state": on_state,
        "limit_bounds": literals.rounded_towards(bounds, -1, precision),
        "limit_ranks": np.pad(ranks, (0, spare)),
        "usual_sizes": np.where(is_bound, 0, usual.clip(_LEAST_SIZE)),
        "lowest_inputs": lowest,
        "highest_inputs": highest,
        "resting_inputs": inputs.moved_in(inputs.middle).clip(lowest, highest),
    }


def _useful_sizes(plant: Problem, safe: ConvexSet) -> Array:
    """For each input, roughly the most that can be of use."""
    effects = [np.linalg.solve(safe.nodes[end].frame, plant.modes[mode][1]) for _, end, mode in plant.edges]
    strength = np.abs(effects).max(axis=(0, 1))
    return np.asarray(_USEFUL_MOVE / np.where(strength > 0, strength, _USEFUL_MOVE))


def input_size(plant: Problem, safe: ConvexSet) -> float:
    """Roughly that of the largest input that can be of use."""
    inputs = AdmissibleInputs(plant.input.H, plant.input.h)
    limited = np.maximum(np.abs(inputs.lower), np.abs(inputs.upper))
    sizes = np.where(np.isfinite(limited), limited, _useful_sizes(plant, safe))
    return float(np.r_[sizes, np.abs(plant.input.h).min(initial=1.0)].max())
