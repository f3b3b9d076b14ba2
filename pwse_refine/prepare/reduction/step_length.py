"""Make each step of a very slow plant longer. By convexity its invariant sets are the plant's own."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace

from pwse_refine.check.lemmas.steps import hastened
from pwse_refine.prepare.diagnosis import at_rest
from pwse_refine.prepare.reduction.chain import ReductionStep, Restored
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.step_factor import relative_step, step_factor_to_reach

_SLOW, _SOUND = 1e-3, 0.016  # steps, as a share of the limits


@dataclass(frozen=True)
class WithLongerSteps(ReductionStep):
    factor: float

    def forward(self, problem: Problem) -> Problem:
        return hastened(problem, self.factor)

    def back(self, restored: Restored, facets: int) -> Iterator[Restored]:
        """The certificate tells the verifier for which length of step the set was found."""
        noted = copy.copy(restored.set)
        factor = self.factor * noted.certificate.get("pace", 1.0)
        if factor != 1:
            noted.certificate = {**noted.certificate, "pace": factor}
        yield replace(restored, set=noted)


def step_factor_for(problem: Problem) -> float:
    """A margin of contraction must be a small share of a step."""
    step = relative_step(at_rest(problem))
    return step_factor_to_reach(step, _SOUND) if step < _SLOW else 1.0
