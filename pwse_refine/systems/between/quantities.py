"""The limited quantities whose curves must be bounded, and on which edges."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.exact.rationals import rational, rounded_up
from pwse_refine.systems.graph import Graph
from pwse_refine.systems.limits import Limits
from pwse_refine.systems.loops import System
from pwse_refine.systems.switching import NodeLimits


@dataclass(frozen=True, eq=False)
class Quantities:
    """`limits` are on (x, u): those on the state, those on outputs, and then those that only some edges keep."""

    limits: Limits
    common: int  # how many hold on every edge
    by_edge: list[list[int]]  # the others that each edge keeps

    @staticmethod
    def of(system: System, graph: Graph, node_limits: Sequence[NodeLimits]) -> Quantities:
        names = system.joint.names
        on_state = np.eye(len(system.state.names), len(names))
        common = system.state.through(on_state, names) & system.joint
        by_node = [_by_direction(own.state.through(on_state, names)) for own in node_limits]
        numbers: dict[tuple[Any, float], int] = {}
        labels: list[str] = []
        by_edge: list[list[int]] = []
        for start, end, _ in graph.edges.tolist():
            by_edge.append([])
            for direction in [own for own in by_node[start] if own in by_node[end]] if by_node else ():
                # The looser of the two holds at both ends.
                bound, label = max(by_node[start][direction], by_node[end][direction])
                if (direction, bound) not in numbers:
                    numbers[direction, bound] = len(common.h) + len(labels)
                    labels.append(label)
                by_edge[-1].append(numbers[direction, bound])
        rows = np.array([direction for direction, _ in numbers], object).reshape(len(labels), len(names))
        shared = Limits.of_rationals(rows, np.array([bound for _, bound in numbers]), tuple(labels), names)
        return Quantities(common & shared, len(common.h), by_edge)


def _by_direction(limits: Limits) -> dict[tuple[Any, ...], tuple[float, str]]:
    """The tightest bound along each row, which is scaled to a largest entry of 1."""
    found: dict[tuple[Any, ...], tuple[float, str]] = {}
    sizes: Array = np.abs(limits.exact_H).max(axis=1, initial=0)
    bounds = -rounded_up(-rational(limits.h) / sizes)
    for row, size, bound, label in zip(limits.exact_H, sizes, bounds, limits.labels, strict=True):
        direction = tuple(row / size)
        found[direction] = min(found.get(direction, (np.inf, "")), (float(bound), label))
    return found
