"""The rules by which modes may follow each other. Switching in any order is a graph of one node."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pwse_refine.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Graph:
    """Each node has a set. Each edge asks that its mode can take the set of its start into the set of its end."""

    edges: Array  # rows of (start, end, mode)

    @staticmethod
    def of_one_node(modes: int) -> Graph:
        return Graph(np.array([(0, 0, mode) for mode in range(modes)]))

    @staticmethod
    def of_period(modes: int) -> Graph:
        """Node k is where mode k acts next."""
        return Graph(np.array([(mode, (mode + 1) % modes, mode) for mode in range(modes)]))

    @staticmethod
    def of_dwell_time(modes: int, dwell: int) -> Graph:
        """At node `k * dwell + r`, mode k has acted last, and must act for r more samples.

        The last node is the start, where no mode has acted yet.
        """
        edges = []
        for mode in range(modes):
            free = mode * dwell
            edges += [(free, free if other == mode else other * dwell + dwell - 1, other) for other in range(modes)]
            edges += [(node, node - 1, mode) for node in range(free + 1, free + dwell)]
        edges += [(modes * dwell, mode * dwell + dwell - 1, mode) for mode in range(modes)]
        return Graph(np.array(edges))

    @cached_property
    def count(self) -> int:
        """Of the nodes."""
        return int(self.edges[:, :2].max()) + 1

    @cached_property
    def leaving(self) -> list[list[int]]:
        """For each node, the edges that start there, in the order of their modes and then of their ends."""
        return self._by_node(0)

    @cached_property
    def entering(self) -> list[list[int]]:
        return self._by_node(1)

    def _by_node(self, column: int) -> list[list[int]]:
        by_node: list[list[int]] = [[] for _ in range(self.count)]
        for edge in np.lexsort([self.edges[:, 1], self.edges[:, 2]]).tolist():
            by_node[self.edges[edge, column]].append(edge)
        return by_node

    @cached_property
    def successors(self) -> list[list[int]]:
        """For each node, the end of each edge that leaves it."""
        return [self.edges[leaving, 1].tolist() for leaving in self.leaving]

    @cached_property
    def arrivals(self) -> list[list[tuple[int, int]]]:
        """For each node, each edge that enters it: as its start, and its place among the edges that leave there."""
        by_node: list[list[tuple[int, int]]] = [[] for _ in range(self.count)]
        for start, ends in enumerate(self.successors):
            for place, end in enumerate(ends):
                by_node[end].append((start, place))
        return by_node

    @property
    def branches(self) -> bool:
        """Whether some node has several edges."""
        return len(self.edges) > self.count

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
