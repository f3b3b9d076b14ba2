"""A cut is invariance in one direction, as a linear constraint on the squares of support functions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pwse_refine.numerics.arrays import Array, distinct_rows, unit
from pwse_refine.sets.fan_set import FanSet

LEAST_HEIGHT = 1e-4  # the linearisation divides by it
_ABOVE_THE_LOAD = 1.05  # a height stays this far above what a disturbance takes, so that its cut has a solution
_LEAST_REACH = 1e-2  # of `h + l`, by whose square a row is divided


@dataclass(frozen=True, eq=False)
class Cuts:
    """Directions y at which an edge's invariance is imposed, with the square root linearised at `h(y) = height`."""

    Y: Array
    mode: Array  # the edge's place in its program. In a plain problem that is the mode, and this name is stored.
    height: Array

    @staticmethod
    def at(Y: Array, edge: int, near: FanSet) -> Cuts:
        """Linearised at a set that should be near the optimum, at the edge's end."""
        Y = unit(Y)
        return Cuts(Y, np.full(len(Y), edge), near.support(Y).clip(LEAST_HEIGHT))

    @staticmethod
    def union(parts: Sequence[Cuts]) -> Cuts:
        """In their order, without repeats."""
        Y = np.vstack([part.Y for part in parts])
        mode = np.concatenate([part.mode for part in parts])
        height = np.concatenate([part.height for part in parts])
        firsts = distinct_rows(np.c_[Y.round(9), mode, height.round(7)])[0]
        return Cuts(Y, mode, height)[np.sort(firsts)]

    def __getitem__(self, kept: Array) -> Cuts:
        return Cuts(self.Y[kept], self.mode[kept], self.height[kept])


@dataclass(frozen=True, eq=False)
class CutWeights:
    """A cut is `scale h_before(A'y)^2 <= after h(y)^2 + constant`.

    That is `h_before^2 <= h^2 + 2 l h + l^2` with `2 h <= h^2 / s + s`, which is tight at the height `h = s`. It is a
    relaxation where the input's support l is positive, and a restriction where a disturbance makes it negative.
    """

    scale: Array
    after: Array
    constant: Array

    @staticmethod
    def of(input_support: Array, heights: Array, margins: Array) -> CutWeights:
        s = np.maximum(heights, -_ABOVE_THE_LOAD * input_support)
        scale = (s + input_support).clip(_LEAST_REACH) ** -2
        shrunk = 1 - margins
        return CutWeights(
            scale, scale * shrunk * (shrunk + input_support / s), scale * input_support * (shrunk * s + input_support)
        )
