"""The record that each transform takes and returns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.disturbances import Disturbance
from pwse_refine.problem.limits import Limits, NodeLimits
from pwse_refine.problem.loops import System, no_limits
from pwse_refine.problem.reading.statement import Statement
from pwse_refine.problem.sampling import Plant


@dataclass(frozen=True, eq=False)
class Draft:
    """A problem part of the way along the chain. A field with a default keeps it unless its transform applies."""

    statement: Statement
    system: System
    disturbance_range: Limits
    node_limits: tuple[NodeLimits, ...]  # empty if no node has limits of its own
    sampled: Plant  # the plant at its samples, before any other transform
    between_samples: dict[str, Any] | None = None  # what that time adds, as a run store keeps it
    kept_bounded: dict[str, Any] | None = None  # the same for the limits on unstable lines
    contraction: float | None = None
    center: Array | None = None
    gain: Array | None = None  # on the whole state
    open_loop: Draft | None = None  # the draft before the gain

    @staticmethod
    def of(statement: Statement) -> Draft:
        plant = statement.plant
        joint = no_limits(statement.state.names + statement.input.names)
        system = System(plant.modes, statement.state, statement.input, joint, plant.continuous)
        has_node_limits = not all(at.is_empty for at in statement.node_limits)
        node_limits = statement.node_limits if has_node_limits else ()
        return Draft(statement, system, plant.disturbance, node_limits, sampled=plant)

    @cached_property
    def disturbance(self) -> Disturbance:
        return Disturbance.of(self.system.modes, self.disturbance_range, self.sampled.measured)
