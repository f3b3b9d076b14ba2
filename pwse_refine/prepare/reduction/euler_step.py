"""From continuous time to an Euler step. The way back notes the step in the set's certificate."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace

from pwse_refine.check.lemmas.steps import euler
from pwse_refine.numerics.arrays import Array
from pwse_refine.prepare.reduction.chain import ReductionStep, Restored
from pwse_refine.problem.problem import Problem
from pwse_refine.sets.base import ConvexSet


@dataclass(frozen=True, eq=False)
class WithEulerStep(ReductionStep):
    """A contraction about `center` leaves a filter the room to hold its input for a while."""

    length: float
    contraction: float = 1.0
    center: Array | None = None

    def forward(self, problem: Problem) -> Problem:
        stepped = euler(problem, self.length)
        if self.contraction < 1:
            stepped = stepped.contracting_by(self.contraction).replaced(center=self.center)
        return stepped

    def back(self, restored: Restored, facets: int) -> Iterator[Restored]:
        yield replace(restored, set=self.noted(restored.set))

    def noted(self, invariant: ConvexSet) -> ConvexSet:
        noted = copy.copy(invariant)
        noted.certificate = {**invariant.certificate, "step": self.length, "contraction": self.contraction}
        return noted
