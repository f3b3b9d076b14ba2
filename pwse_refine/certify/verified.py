"""A set that has passed the verifier."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pwse_refine.certify.verifier import checked
from pwse_refine.check.errors import Rejection
from pwse_refine.check.lemmas.blocks import factor
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.problem import Problem
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.nodes import NodeSets
from pwse_refine.sets.product import ProductSet
from pwse_refine.sets.tables import set_from_table, set_table


@dataclass(frozen=True)
class VerifiedSet:
    """`text` is the set file itself, so what is exported is what was proved, to the last digit."""

    text: bytes
    volume: float  # if it is not `whole`, that across the set's lines or inside the run's window
    pieces: int
    proved: bool | None = None  # False if it is only within tolerance; None if an earlier release stored it
    problem: str = ""  # the fingerprint of the problem that it was verified for
    whole: bool = True
    volume_error: float | None = None  # of an implicit set

    @staticmethod
    def of(problem: Problem, safe: ConvexSet, volume: float | None = None, strict: bool = False) -> VerifiedSet:
        """The way in. It raises the verifier's `Rejection`."""
        table = set_table(safe)
        as_read = set_from_table(table)
        proved = checked(problem, as_read, strict=strict).proved
        volume = as_read.volume if volume is None else volume
        return VerifiedSet(
            json.dumps(table).encode(), float(volume), int(as_read.pieces), bool(proved), problem.fingerprint
        )

    @staticmethod
    def product(problem: Problem, factors: Sequence[tuple[Array, VerifiedSet]]) -> VerifiedSet:
        """Of sets that were verified for their blocks, which is all that the verifier asks of a product."""
        if not all(kept.covers(factor(problem, states)) for states, kept in factors):
            raise Rejection("factors", "a factor was verified for another problem")
        safe = ProductSet([(states, kept.load()) for states, kept in factors])
        parts = [kept for _, kept in factors]
        volume = math.prod(kept.volume for kept in parts)
        errors = [kept.volume_error / kept.volume for kept in parts if kept.volume_error is not None]
        table = set_table(safe.as_polytope() or safe)
        return VerifiedSet(
            json.dumps(table).encode(),
            volume,
            safe.pieces,
            all(kept.proved for kept in parts),
            problem.fingerprint,
            all(kept.whole for kept in parts),
            volume * sum(errors) if errors else None,  # equal blocks err alike
        )

    @property
    def rank(self) -> tuple[bool, float]:
        """Of two sets of one kind, a run keeps the one with a proof, and then the larger."""
        return self.proved is not False, self.volume

    def covers(self, problem: Problem) -> bool:
        return self.problem == problem.fingerprint

    def table(self) -> dict[str, Any]:
        return dict(json.loads(self.text))

    def load(self) -> ConvexSet:
        safe = set_from_table(self.table())
        if self.whole:
            safe.volume = self.volume
        if self.whole and self.volume_error is not None:
            vars(safe)["volume_error"] = self.volume_error
        return safe


def verified_nodes(problem: Problem, sets: Sequence[ConvexSet], volume: float | None = None) -> VerifiedSet | None:
    with suppress(Rejection):
        return VerifiedSet.of(problem, NodeSets(sets), volume, strict=True)
    return None
