"""A reduction is a chain of steps. Each makes a simpler problem, and takes that problem's sets back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from pwse_refine.problem.problem import Problem
from pwse_refine.sets.base import ConvexSet


@dataclass(frozen=True, eq=False)
class Restored:
    """A set on its way back. It is verified only at the end."""

    set: ConvexSet
    volume: float  # across the lines and inside the window
    is_whole: bool = True  # whether that is the volume of all of the set
    needs_proof: bool = False  # whether a verdict of "within tolerance" should make way for a narrower form
    volume_unit: float = 1.0  # the factor by which the steps' coordinates have changed volumes


class ReductionStep(ABC):
    @abstractmethod
    def forward(self, problem: Problem) -> Problem:
        """The simpler problem."""

    def back(self, restored: Restored, facets: int) -> Iterator[Restored]:
        """Sets for the problem before this step, the widest first. A polytope may have up to `facets` rows."""
        yield restored


def forward(steps: Sequence[ReductionStep], problem: Problem) -> Problem:
    for step in steps:
        problem = step.forward(problem)
    return problem


def back(steps: Sequence[ReductionStep], restored: Restored, facets: int) -> Iterator[Restored]:
    """Through all the steps, the last one first."""
    if not steps:
        yield restored
        return
    for earlier in steps[-1].back(restored, facets):
        yield from back(steps[:-1], earlier, facets)
