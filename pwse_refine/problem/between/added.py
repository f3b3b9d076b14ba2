"""What the time between samples adds to the sampled problem, and how a run store keeps it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gmpy2 import mpq

from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.limits import Limits
from pwse_refine.problem.loops import System

BETWEEN = " between samples"  # ends the label of each row


@dataclass(frozen=True, eq=False)
class AddedLimits:
    """With these at the samples, the stated limits hold at all times. All rows are on (x, u)."""

    rows: Limits
    losses: Array  # by how much each limit on the state is tightened
    inputs: Limits  # on u alone
    halfway: Limits  # the stated limits in the middle of a sample. The rows imply them, and the upper bound uses them.
    at_nodes: tuple[Limits, ...]

    def applied_to(self, system: System) -> System:
        state = system.state
        if self.losses.any():
            state = replace(state.tightened(self.losses), outer=state.outer or state)
        tightened = replace(system, state=state, input=system.input & self.inputs.only_inner())
        return tightened.limited(self.rows.only_inner() & self.halfway)

    @property
    def table(self) -> dict[str, Any]:
        table = _table(self.rows) | {"losses": self.losses.tolist(), "inputs": _table(self.inputs)}
        return table | {"halfway": _table(self.halfway), "nodes": [_table(rows) for rows in self.at_nodes]}

    @staticmethod
    def from_table(table: Any, system: System) -> AddedLimits:
        """Format 3 has only the rows."""
        none: dict[str, Any] = {"H": [], "h": [], "labels": []}
        names = system.joint.names
        return AddedLimits(
            rows=_limits(table, names),
            losses=np.array(table.get("losses", ()), float),
            inputs=_limits(table.get("inputs", none), system.input.names),
            halfway=_limits(table.get("halfway", none), names),
            at_nodes=tuple(_limits(node_table, names) for node_table in table.get("nodes", ())),
        )


def _table(limits: Limits) -> dict[str, Any]:
    return {"H": limits.exact_H.astype(str).tolist(), "h": limits.h.tolist(), "labels": list(limits.labels)}


def _limits(table: Any, names: tuple[str, ...]) -> Limits:
    rows = np.frompyfunc(mpq, 1, 1)(np.array(table["H"], object).reshape(len(table["h"]), len(names)))
    return Limits.of_rationals(rows, np.array(table["h"], float), tuple(table["labels"]), names)
