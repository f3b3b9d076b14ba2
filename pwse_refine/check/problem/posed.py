"""The problem that sets are proved for."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeVar

from ..arithmetic import Array
from .disturbances import Disturbance
from .graph import SwitchingGraph
from .limits import Limits, NodeLimits
from .modes import Mode, System


@dataclass(frozen=True, eq=False, repr=False)
class PosedProblem:
    """Each true mode lies within the radii of a listed one; or, if the mode is unknown, of a mixture of them."""

    system: System
    disturbance: Disturbance
    mode_known: bool
    continuous: bool  # whether the modes give the state's derivative
    stated_graph: SwitchingGraph | None
    node_limits: tuple[NodeLimits, ...]  # empty if no node has limits of its own
    contraction: float | None
    contracts_inside: bool  # whether the contraction is asked of every state, and not only of the boundary
    center: Array | None  # where the user wants the sets to be built. No proof reads it.

    @property
    def n(self) -> int:
        return self.system.modes[0].n

    @property
    def m(self) -> int:
        return self.system.modes[0].m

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
    def graph(self) -> SwitchingGraph:
        return self.stated_graph or SwitchingGraph.of_one_node(len(self.system.modes))

    @property
    def is_plain(self) -> bool:
        """Whether the modes may switch in any order under the common limits, be a graph stated or not."""
        if self.stated_graph is None:
            return True
        has_each_mode = sorted(self.graph.edges[:, 2]) == list(range(len(self.system.modes)))
        return self.graph.count == 1 and has_each_mode and not self.node_limits

    @property
    def groups(self) -> list[list[int]]:
        """The modes that one choice of input must serve."""
        return mode_groups(len(self.system.modes), self.mode_known)

    @property
    def numbers(self) -> list[Any]:
        """Those of the plant and its common limits. Adding 0.0 turns a negative zero into zero."""
        arrays = [array for mode in self.system.modes for array in (mode.step.mid, mode.step.rad)]
        for limits in (self.state, self.input, self.joint, self.disturbance.limits):
            arrays += [limits.H + 0.0 if limits.unrounded is None else limits.unrounded, limits.h + 0.0]
        return arrays + [A + 0.0 for A in self.system.continuous]

    def replaced(self, **changes: Any) -> Self:
        return replace(self, **changes)

    def derived(self, system: System, *, disturbance: Limits | None = None, **changes: Any) -> Self:
        """Another system, with the rest as here but for the `changes`. It has no centre unless they give one."""
        measured = changes.pop("measured", self.disturbance.measured)
        mode_known = counts_as_mode_known(changes.pop("mode_known", self.mode_known), system, self.stated_graph)
        ranged = Disturbance.of(system.modes, disturbance or self.disturbance.limits, measured)
        return self.replaced(system=system, disturbance=ranged, mode_known=mode_known, **{"center": None, **changes})

    def with_modes(self, modes: Iterable[Mode]) -> Self:
        return self.derived(replace(self.system, modes=tuple(modes)), center=self.center)

    def contracting_by(self, factor: float) -> Self:
        """A margin: some input must take each state of a set to a gauge of `factor` or less."""
        return self.replaced(contraction=factor, contracts_inside=False)

    @cached_property
    def at_nodes(self) -> list[Self]:
        """For each node, its limits and the modes of the edges that leave it. Their ends are `graph.successors`."""
        return [self] if self.is_plain else [self._at(node) for node in range(self.graph.count)]

    def _at(self, node: int) -> Self:
        graph = self.graph
        modes = tuple(self.system.modes[k] for k in graph.edges[graph.leaving[node], 2])
        system = System(modes, self.state, self.input, self.joint)
        if self.node_limits:
            at = self.node_limits[node]
            system = System(modes, self.state & at.state, self.input & at.input, self.joint & at.joint)
        return self.replaced(stated_graph=None, node_limits=()).derived(system, center=self.center)


AnyProblem = TypeVar("AnyProblem", bound=PosedProblem)


def counts_as_mode_known(declared: bool, system: System, graph: SwitchingGraph | None) -> bool:
    """Where there is no input, or only one mode can come next, nothing is gained by seeing the mode."""
    branches = graph.branches if graph else len(system.modes) > 1
    return declared or system.modes[0].m == 0 or not branches


def mode_groups(count: int, mode_known: bool) -> list[list[int]]:
    return [[mode] for mode in range(count)] if mode_known else [list(range(count))]
