"""What the time between samples adds to the sampled problem, and how a run store keeps it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gmpy2 import mpq

from pwse_refine.arrays import Array
from pwse_refine.systems.limits import Limits
from pwse_refine.systems.loops import System


@dataclass(frozen=True, eq=False)
class AddedLimits:
    """With these at the samples, the stated limits hold at all times. All rows are on (x, u)."""

    rows: Limits
    losses: Array  # by how much each limit on the state is tightened
    inputs: Limits  # on u alone
    at_nodes: tuple[Limits, ...] = ()

    def applied_to(self, system: System) -> System:
        state = system.state
        if self.losses.any():
            state = replace(state.tightened(self.losses), outer=state.outer or state)
        return replace(system, state=state, input=system.input & self.inputs.only_inner()).limited(
            self.rows.only_inner()
        )

    @property
    def table(self) -> dict[str, Any]:
        parts = {
            "losses": self.losses.tolist(),
            "inputs": _table(self.inputs),
            "nodes": list(map(_table, self.at_nodes)),
        }
        return _table(self.rows) | parts

    @staticmethod
    def from_table(table: Any, system: System) -> AddedLimits:
        """Format 3 has only the rows."""
        names = system.joint.names
        inputs = _limits(table.get("inputs", {"H": [], "h": [], "labels": []}), system.input.names)
        at_nodes = tuple(_limits(own, names) for own in table.get("nodes", ()))
        return AddedLimits(_limits(table, names), np.array(table.get("losses", ()), float), inputs, at_nodes)


def _table(limits: Limits) -> dict[str, Any]:
    return {"H": limits.exact_H.astype(str).tolist(), "h": limits.h.tolist(), "labels": list(limits.labels)}


def _limits(table: Any, names: tuple[str, ...]) -> Limits:
    rows = np.frompyfunc(mpq, 1, 1)(np.array(table["H"], object).reshape(len(table["h"]), len(names)))
    return Limits.of_rationals(rows, np.array(table["h"], float), tuple(table["labels"]), names)
