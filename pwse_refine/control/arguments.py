"""Checks on what a user passes to a filter."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from pwse_refine.check.problem.limits import Limits
from pwse_refine.control.admissible import ROUNDING
from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.graph import Graph
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.values import number
from pwse_refine.problem.whole_numbers import whole_number
from pwse_refine.sets.numbers import real_array

_WEIGHT_ROUNDING = 1e-12
_SUM_ROUNDING = 1e-9
_EDGES_SHOWN = 8


def checked_decay(decay: object) -> float:
    """None means 1: a step may use up all the room."""
    share = 1.0 if decay is None else number(decay, "decay")
    if not 0 < share <= 1:
        raise InputError(f"decay: expected a share above 0 and up to 1, got {share:g}")
    return share


def checked_mode(plant: Problem, mode: int | None) -> list[int]:
    """The modes that the input must serve."""
    count = len(plant.modes)
    if mode is None and count > 1 and plant.mode_known and plant.m:
        raise InputError("mode: this set relies on the controller seeing the mode, so give mode=")
    return list(range(count)) if mode is None else [whole_number(mode, "mode", 0, count - 1)]


def checked_mixture(plant: Problem, given: ArrayLike) -> Array:
    weights = checked_vector(given, "mode", len(plant.modes))
    if weights.min() < -_WEIGHT_ROUNDING or abs(weights.sum() - 1) > _SUM_ROUNDING:
        raise InputError("mode: the weights of a mixture must not be negative, and must sum to 1")
    weights = weights.clip(0) / weights.clip(0).sum()
    used = [plant.modes[k][1] for k in np.flatnonzero(weights)]
    if not all(np.array_equal(B, used[0]) for B in used):
        advice = "set mode_known = false and leave mode out" if plant.mode_known else "leave mode out"
        raise InputError(
            "mode: these modes differ in B, so a mixture of their safe inputs need not be safe for their mixture; "
            + advice
        )
    return np.asarray(weights)


def checked_vector(given: ArrayLike, field: str, size: int) -> Array:
    entries = real_array(given, field).ravel()
    if len(entries) != size:
        raise InputError(f"{field}: expected {size} entries, got {len(entries)}")
    return entries


def checked_disturbance(limits: Limits, given: ArrayLike) -> Array:
    """A w on the boundary of its range may have been rounded."""
    w = checked_vector(given, "w", len(limits.names))
    excess = limits.H @ w - limits.h
    is_outside = excess > ROUNDING * (np.abs(limits.H) @ np.abs(w) + np.abs(limits.h))
    if is_outside.any():
        row = int(np.where(is_outside, excess, 0).argmax())
        raise InputError(f"w: it passes {limits.labels[row]} by {excess[row]:.3g}, and the set holds only within that")
    return w


def checked_node(graph: Graph, node: int | None) -> int:
    if node is None and graph.count > 1:
        raise InputError(f"node: the problem has {graph.count} nodes, each with its own set, so give node=")
    return 0 if node is None else whole_number(node, "node", 0, graph.count - 1)


def checked_edges(plant: Problem, node: int, to: int | None, mode: int | None) -> list[int]:
    """The edges that the input must serve, by their places among those that leave the node."""
    graph = plant.graph
    leaving = graph.edges[graph.leaving[node]]
    fits = np.ones(len(leaving), bool)
    for field, given, column, count in (("to", to, 1, graph.count), ("mode", mode, 2, len(plant.modes))):
        if given is not None:
            fits &= leaving[:, column] == whole_number(given, field, 0, count - 1)
        if not fits.any():
            listed = "; ".join(map(graph.edge_text, graph.leaving[node][:_EDGES_SHOWN]))
            raise InputError(f"{field}: no such edge leaves node {node}; its edges are {listed}")
    for field, column in (("to", 1), ("mode", 2)):
        if plant.mode_known and np.ptp(leaving[fits, column]):
            raise InputError(f"{field}: these sets rely on the controller seeing the edge, so give {field}=")
    return list(np.flatnonzero(fits).tolist())
