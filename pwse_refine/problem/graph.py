"""The ways to walk a switching graph that searches need."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pwse_refine.check.problem.graph import SwitchingGraph


@dataclass(frozen=True, eq=False)
class Graph(SwitchingGraph):
    """With the edges that enter each node, and an order for sweeps."""

    @cached_property
    def entering(self) -> list[list[int]]:
        return self._by_node(1)

    @cached_property
    def arrivals(self) -> list[list[tuple[int, int]]]:
        """For each node, each edge that enters it: as its start, and its place among the edges that leave there."""
        by_node: list[list[tuple[int, int]]] = [[] for _ in range(self.count)]
        for start, ends in enumerate(self.successors):
            for place, end in enumerate(ends):
                by_node[end].append((start, place))
        return by_node

    @cached_property
    def backwards(self) -> list[int]:
        """All nodes, each after its successors except where an edge closes a cycle.

        A set depends on those of its successors. So one sweep in this order carries a change along a whole path.
        """
        order: list[int] = []
        is_seen = np.zeros(self.count, bool)
        for root in range(self.count):
            path = [] if is_seen[root] else [(root, iter(self.successors[root]))]
            is_seen[root] = True
            while path:
                node, ahead = path[-1]
                end = next((end for end in ahead if not is_seen[end]), None)
                if end is None:
                    order.append(node)
                    path.pop()
                else:
                    is_seen[end] = True
                    path.append((end, iter(self.successors[end])))
        return order

    def edge_text(self, edge: int) -> str:
        start, end, mode = self.edges[edge]
        return f"{start} to {end} in mode {mode}"
