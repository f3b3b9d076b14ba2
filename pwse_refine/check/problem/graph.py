"""The rules by which modes may follow each other. Switching in any order is a graph of one node."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..arithmetic import Array


@dataclass(frozen=True, eq=False)
class SwitchingGraph:
    """Each node has a set. Each edge asks that its mode can take the set of its start into the set of its end."""

    edges: Array  # rows of (start, end, mode)

    @classmethod
    def of_one_node(cls, modes: int) -> Self:
        return cls(np.array([(0, 0, mode) for mode in range(modes)]))

    @classmethod
    def of_period(cls, modes: int) -> Self:
        """Node k is where mode k acts next."""
        return cls(np.array([(mode, (mode + 1) % modes, mode) for mode in range(modes)]))

    @classmethod
    def of_dwell_time(cls, modes: int, dwell: int) -> Self:
        """At node `k * dwell + r`, mode k has acted last, and must act for r more samples.

        The last node is the start, where no mode has acted yet.
        """
        edges = []
        for mode in range(modes):
            free = mode * dwell
            edges += [(free, free if other == mode else other * dwell + dwell - 1, other) for other in range(modes)]
            edges += [(node, node - 1, mode) for node in range(free + 1, free + dwell)]
        edges += [(modes * dwell, mode * dwell + dwell - 1, mode) for mode in range(modes)]
        return cls(np.array(edges))

    @cached_property
    def count(self) -> int:
        """Of the nodes."""
        return int(self.edges[:, :2].max()) + 1

    @cached_property
    def leaving(self) -> list[list[int]]:
        """For each node, the edges that start there, in the order of their modes and then of their ends."""
        return self._by_node(0)

    def _by_node(self, column: int) -> list[list[int]]:
        by_node: list[list[int]] = [[] for _ in range(self.count)]
        for edge in np.lexsort([self.edges[:, 1], self.edges[:, 2]]).tolist():
            by_node[self.edges[edge, column]].append(edge)
        return by_node

    @cached_property
    def successors(self) -> list[list[int]]:
        """For each node, the end of each edge that leaves it."""
        return [self.edges[leaving, 1].tolist() for leaving in self.leaving]

    @property
    def branches(self) -> bool:
        """Whether some node has several edges."""
        return len(self.edges) > self.count
