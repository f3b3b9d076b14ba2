"""The order in which the nodes of a graph are visited, until no set changes any more."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pwse_refine.check.errors import check_time
from pwse_refine.problem.graph import Graph


class Worklist:
    """The nodes whose edges are in doubt, in sweeps against the direction of the edges."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._is_open = np.ones(graph.count, bool)

    def __iter__(self) -> Iterator[int]:
        while self._is_open.any():
            for node in self._graph.backwards:
                if self._is_open[node]:
                    check_time()
                    self._is_open[node] = False
                    yield node

    def changed(self, node: int, loops_hold: bool = False) -> None:
        """`loops_hold` says that the edges from the node to itself have been seen to."""
        self._is_open[[start for start, _ in self._graph.arrivals[node] if start != node or not loops_hold]] = True
