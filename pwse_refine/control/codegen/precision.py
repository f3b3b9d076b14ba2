"""The two precisions of the C filter, and what their rounding can add to a gauge."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.control.codegen.parts import Part
from pwse_refine.problem.problem import Problem


@dataclass(frozen=True)
class Precision:
    name: str  # of the C type
    suffix: str  # of its literals and functions
    macros: str  # the prefix of its facts in float.h
    digits: int  # in binary
    exponent: int  # its numbers are below 2 to this power
    gauge_tolerance: float  # of the gauges that are found by iteration
    least_aim: float  # how far below the level a cut aims
    largest: float  # beyond this a state is refused, so that no square overflows
    far: float  # times the inputs' size: a wish beyond that is drawn in

    @property
    def epsilon(self) -> float:
        """Twice the largest relative error of one operation."""
        return 2.0 ** (1 - self.digits)

    def step_rounding(self, problem: Problem) -> float:
        """Of a next state and its image in a part, relative to the sizes of the terms. It covers the data's too."""
        return (2 * problem.n + problem.m + problem.disturbance.size + 6) * self.epsilon / 2

    def curved_rounding(self, parts: list[Part]) -> float:
        """Of the last sums in a curved part's gauge, relative to that gauge."""
        return max((_roundings(part) for part in parts if part.kind != "POLYTOPE"), default=0.0) * self.epsilon

    def gauge_doubt(self, part: Part) -> float:
        """By how much the part's bound from above may exceed the one from below, at a gauge of 1."""
        iterated = self.gauge_tolerance if part.kind == "HULL" or _tries_corners_on_a_sum(part) else 0.0
        if part.kind != "PIECEWISE":
            return iterated
        size = part.fields["longest_ray"] + 2 * part.slope
        slope_left = (2 + (part.dimension + 2) / 2) * self.epsilon * size
        return float(iterated + 2 * slope_left * part.fields["thinness"].max() * part.slope)


DOUBLE = Precision("double", "", "DBL", 53, 1024, 2e-11, 1e-10, 1e100, 1e7)
SINGLE = Precision("float", "f", "FLT", 24, 128, 3e-4, 1e-6, 1e12, 1e3)


def _tries_corners_on_a_sum(part: Part) -> bool:
    return bool(part.fields.get("core_scale") == 0)


def _roundings(part: Part) -> float:
    """In units of epsilon."""
    if part.kind == "HULL":  # its bound sums a point of each member of the working set
        roots = np.linalg.norm(part.fields["roots"], axis=(1, 2))
        reach = (roots + np.linalg.norm(part.fields["offsets"], axis=1)).max()
        return float(part.slope * (part.dimension + 4 + part.fields["working_size"] / 2) * reach)
    reach = 2.0
    if _tries_corners_on_a_sum(part):  # each of its points passes twice through the inverse of a cell's rays
        points = np.linalg.norm(part.fields["plus"], axis=1).max()
        reach += points + part.slope * part.fields["thinness"].max() ** 2
    return float(part.slope * (part.dimension + 4) * reach)
