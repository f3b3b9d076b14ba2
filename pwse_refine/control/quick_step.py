"""A kind's own way to a filter step. Where it gives no answer, the filter's general method takes over."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

from pwse_refine.control.admissible import AdmissibleInputs
from pwse_refine.control.cutting import Transition
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.problem import Problem


class QuickStep(ABC):
    @classmethod
    @abstractmethod
    def of(cls, safe: Any, plant: Problem, generators: Array) -> QuickStep | None:
        """None if it does not suit this plant. `generators` is each mode's disturbance, as far as it is unseen."""

    @abstractmethod
    def covers(self, offset: Array, level: float) -> bool:
        """Whether it can show cheaply that the gauge at this offset from the centre is at most `level`."""

    @abstractmethod
    def nearest(self, steps: list[Transition], wanted: Array, inputs: AdmissibleInputs, level: float) -> Array | None:
        """The input nearest to `wanted` whose next gauge is at most `level`, checked; or None."""
