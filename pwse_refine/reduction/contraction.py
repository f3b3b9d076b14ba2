"""A set contracts by the factor c about an equilibrium exactly where it is invariant for steps that are 1 / c times as
far from it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.geometry.quotient import Quotient
from pwse_refine.reduction.chain import ReductionStep, Restored
from pwse_refine.sets.base import Polyhedral
from pwse_refine.systems.contraction import contracted
from pwse_refine.systems.problem import Problem


@dataclass(frozen=True, eq=False)
class WithContraction(ReductionStep):
    center: Array | None  # None if the problem asks for no contraction

    @staticmethod
    def of(problem: Problem) -> WithContraction:
        return WithContraction(problem.center if problem.contraction else None)

    def forward(self, problem: Problem) -> Problem:
        return problem if self.center is None else contracted(problem, self.center)

    def back(self, found: Restored, facets: int) -> Iterator[Restored]:
        """The gauge must be the one about the equilibrium. A curved set has that centre already."""
        own = found.set
        if self.center is not None and isinstance(own, Polyhedral):
            moved = own.with_state_rows(own.state_rows, self.center)
            moved.certificate = dict(own.certificate)
            if "trim" in own.certificate and np.size(own.certificate["gains"]):
                shift = self.center - own.center
                if "lines" in own.certificate:  # the gains act across the lines
                    shift = Quotient.along(np.array(own.certificate["lines"])).M @ shift
                shift = np.array(own.certificate["gains"]) @ shift
                moved.certificate["trim"] = (own.certificate["trim"] + shift).tolist()
            found = replace(found, set=moved)
        yield found
