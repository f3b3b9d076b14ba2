"""The data of a problem, and what follows from them at once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.disturbances import Disturbance
from pwse_refine.problem.graph import Graph
from pwse_refine.problem.limits import Limits, NodeLimits
from pwse_refine.problem.loops import System
from pwse_refine.problem.uncertainty import mode_groups


@dataclass(frozen=True, eq=False, repr=False)
class ProblemRecord:
    """`Problem` adds the constructor that takes the user's keys, and the ways to derive another problem."""

    name: str
    stated: dict[str, Any]  # the keys as a file would have them, for a sweep to vary
    table: dict[str, Any]  # what a run store keeps. It is empty for a derived problem.
    system: System
    disturbance: Disturbance
    mode_known: bool
    declares_edge_known: bool
    continuous: bool
    sample_time: float | None
    between_samples: bool  # whether the limits hold at all times
    real_modes: int | None  # as in `Plant`
    stated_graph: Graph | None
    node_limits: tuple[NodeLimits, ...]  # empty if no node has limits of its own
    kept_bounded: Limits  # those of the limits on the state that keep an unstable line from running away
    center: Array | None
    contraction: float | None
    contracts_inside: bool  # whether the contraction is asked of every state, and not only of the boundary
    gain: Array | None
    before_gain: ProblemRecord | None

    @property
    def n(self) -> int:
        return self.system.modes[0].n

    @property
    def m(self) -> int:
        return self.system.modes[0].m

    @cached_property
    def modes(self) -> tuple[tuple[Array, Array], ...]:
        return tuple((mode.A, mode.B) for mode in self.system.modes)

    @cached_property
    def offsets(self) -> Array:
        return np.array([mode.offset for mode in self.system.modes])

    @property
    def state(self) -> Limits:
        return self.system.state

    @property
    def input(self) -> Limits:
        return self.system.input

    @property
    def joint(self) -> Limits:
        return self.system.joint

    @property
    def graph(self) -> Graph:
        return self.stated_graph or Graph.of_one_node(len(self.modes))

    @property
    def edges(self) -> list[list[int]]:
        return list(self.graph.edges.tolist())

    @property
    def is_plain(self) -> bool:
        """Whether the modes may switch in any order under the common limits, be a graph stated or not."""
        graph = self.stated_graph
        if graph is None:
            return True
        return graph.count == 1 and not self.node_limits and sorted(graph.edges[:, 2]) == list(range(len(self.modes)))

    @property
    def groups(self) -> list[list[int]]:
        """The modes that one choice of input must serve."""
        return mode_groups(len(self.modes), self.mode_known)


def counts_as_mode_known(declared: bool, system: System, graph: Graph | None) -> bool:
    """Where there is no input, or only one mode can come next, nothing is gained by seeing the mode."""
    branches = graph.branches if graph else len(system.modes) > 1
    return declared or system.modes[0].m == 0 or not branches
