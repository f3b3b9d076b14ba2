"""One set for each node of a graph."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.sets.base import ConvexSet


class NodeSets(ConvexSet):
    """Its volume is the mean over the nodes, and its pieces are the most that one has. Queries go to `nodes[k]`."""

    def __init__(self, nodes: Sequence[ConvexSet]) -> None:
        self._nodes = tuple(nodes)
        for k, node_set in enumerate(self._nodes):
            if node_set.n != self.n:
                raise InputError(f"nodes[{k}]: it has {node_set.n} states, but the first node has {self.n}")

    @property
    def nodes(self) -> tuple[ConvexSet, ...]:
        return self._nodes

    @property
    def n(self) -> int:
        return self._nodes[0].n

    @property
    def pieces(self) -> int:
        return max(node_set.pieces for node_set in self._nodes)

    def _volume(self) -> float:
        return float(np.mean([node_set.volume for node_set in self._nodes]))

    def __repr__(self) -> str:
        return f"NodeSets({len(self._nodes)} nodes, {self.n} states, up to {self.pieces} pieces)"

    # With one node, there is no doubt about which set is meant.

    @property
    def center(self) -> Array:  # type: ignore[override]
        return only_node(self).center

    @property
    def frame(self) -> Array:
        return only_node(self).frame

    def _gauge(self, X: Array) -> Array:
        return np.asarray(only_node(self).gauge(self.center + X))

    def _support(self, Y: Array) -> Array:
        return np.asarray(only_node(self).support(Y) - Y @ self.center)

    def _support_points(self, Y: Array) -> Array:
        return np.asarray(only_node(self).support_points(Y) - self.center)

    def _normal(self, x: Array) -> Array:
        return only_node(self).normal(x)

    def _constraints(self, offset: Any) -> list[Any]:
        return only_node(self).constraints(self.center + offset)


def only_node(safe: ConvexSet) -> ConvexSet:
    if len(safe.nodes) > 1:
        raise InputError(f"safe: it has a set for each of {len(safe.nodes)} nodes; ask one of them, as safe.nodes[k]")
    return safe.nodes[0]
