"""A set that has passed the verifier."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any

from pwse_refine.certify.verifier import checked
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.files import set_from_table, set_table
from pwse_refine.systems.problem import Problem


@dataclass(frozen=True)
class VerifiedSet:
    """`text` is the set file itself, so what is exported is what was proved, to the last digit."""

    text: bytes
    volume: float
    pieces: int
    proved: bool | None = None  # False if it is only within tolerance; None if an earlier release stored it

    @staticmethod
    def of(problem: Problem, found: ConvexSet, volume: float | None = None, strict: bool = False) -> VerifiedSet:
        """The only way in. It raises the verifier's `Rejection`."""
        table = set_table(found)
        as_read = set_from_table(table)
        proved = checked(problem, as_read, strict=strict).proved
        return VerifiedSet(
            json.dumps(table).encode(), as_read.volume if volume is None else volume, as_read.pieces, proved
        )

    def table(self) -> dict[str, Any]:
        return dict(json.loads(self.text))

    def load(self) -> ConvexSet:
        found = set_from_table(self.table())
        found.volume = self.volume
        return found
