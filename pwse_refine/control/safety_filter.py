"""The least change to a wanted input that keeps the next state in an invariant set."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from pwse_refine.control import arguments
from pwse_refine.control.node_filter import NodeFilter
from pwse_refine.control.plants import filtered_plant
from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.whole_numbers import whole_number
from pwse_refine.sets.base import ConvexSet


class SafetyFilter:
    """Changes a wanted input as little as possible, so that the next state stays in an invariant set.

    Where the problem has a gain, the filter acts on the plant without it. Several threads may call one
    filter, and it can be pickled.

    Args:
        problem: The plant and its limits.
        safe: An invariant set for it; on a graph, the sets of all nodes.
        verify: Whether to verify the set first.
        decay: The share of the room `1 - gauge` that one step may use up. A small one brakes early and gently. Where
            no input can do that, the filter gives the lowest next gauge.
        strict: Whether only a proved set is taken. Otherwise one that is within tolerance is taken too.

    Attributes:
        longest_hold: In continuous time, the longest time between two calls for which the state stays in the set.
            It is 0 if the set has no margin for that, and None in discrete time.

    Examples:
        >>> guard = pwse_refine.SafetyFilter(problem, safe)
        >>> guard([0, 0], [0.25]).tolist()
        [0.25]
    """

    def __init__(
        self, problem: Problem, safe: ConvexSet, *, verify: bool = True, decay: float | None = None, strict: bool = True
    ) -> None:
        share = arguments.checked_decay(decay)
        filtered = filtered_plant(problem, safe, verify, strict)
        self.longest_hold = filtered.longest_hold
        self._plant = plant = filtered.discrete
        self._middle = plant.disturbance.middle
        self._graph = plant.graph
        self._nodes: list[NodeFilter] = []
        for at_node, here, ends in zip(plant.at_nodes, safe.nodes, self._graph.successors, strict=True):
            sets = [safe.nodes[end] for end in ends]
            limits = [plant.at_nodes[end].state for end in ends]
            self._nodes.append(NodeFilter(at_node, here, sets, limits, share, filtered.is_proved))

    def __call__(
        self,
        x: ArrayLike,
        wanted: ArrayLike,
        mode: int | ArrayLike | None = None,
        *,
        outside: Literal["raise", "closest"] = "raise",
        w: ArrayLike | None = None,
        node: int | None = None,
        to: int | None = None,
    ) -> Array:
        """Filter one input.

        Args:
            x: The state. With a delay or a limit on the input's change, it includes the past inputs.
            wanted: The input that the controller asks for.
            mode: The mode, counted from 0. It is required where there are several and the mode is known. Where
                the modes share B, it may be a weight for each of them, for their mixture. On a graph it is required
                only where `to` leaves several known edges.
            outside: What to do with a state outside the set: "raise", or give the input that brings the next
                state "closest" to the set.
            w: The disturbance, where it is measured. It must be within its range.
            node: On a graph, the node that the plant is at.
            to: The next node, where the edge is known and the node has several.

        Returns:
            The safe input nearest to `wanted`, in the Euclidean norm. It obeys its limits exactly.

        Raises:
            OutsideSetError: The gauge of x is above 1 + 1e-6; or it is above 1, and a limit would be passed.
            InputError: An argument is wrong, such as a w outside its range.

        Examples:
            >>> pwse_refine.SafetyFilter(problem, safe)([0, 0], [5]).round(3).tolist()
            [1.0]
        """
        x = arguments.checked_vector(x, "x", self._plant.n)
        wanted = arguments.checked_vector(wanted, "wanted", self._plant.m)
        if outside not in ("raise", "closest"):
            raise InputError(f"outside: expected 'raise' or 'closest', got {outside!r:.40}")
        known = self._disturbance(w)
        node = arguments.checked_node(self._graph, node)
        return self._nodes[node](x, wanted, known, *self._served(node, to, mode), outside == "closest")

    def _served(self, node: int, to: int | None, mode: Any) -> tuple[list[int], Array | None]:
        """The node's edges that the input must serve, and their weights if they are mixed."""
        plant = self._plant
        if not plant.is_plain:
            return arguments.checked_edges(plant, node, to, mode), None
        if to is not None:
            whole_number(to, "to", 0, 0)
        if not isinstance(mode, list | tuple) and not np.ndim(mode):
            return arguments.checked_mode(plant, mode), None
        weights = arguments.checked_mixture(plant, mode)
        return np.flatnonzero(weights).tolist(), weights[weights > 0]

    def _disturbance(self, w: ArrayLike | None) -> Array:
        """As far as it is known: the measured value, or the middle of its range."""
        disturbance = self._plant.disturbance
        if w is None and disturbance.measured:
            raise InputError("w: this set relies on the controller seeing the disturbance, so give w=")
        if w is not None and not disturbance.measured:
            raise InputError("w: the problem has no measured disturbance; set disturbance.measured, or leave w out")
        return self._middle if w is None else arguments.checked_disturbance(disturbance.limits, w)
