"""What the controller does not choose: the mode, and what the disturbance adds to the next state.

A disturbance is given by its *generators*, an array of (summand, vertex, state). It is a sum of one point from the hull
of each summand. So a box of p sides needs 2 p points, and its support costs little, though it has `2^p` corners.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pwse_refine.check.arithmetic.rationals import rounded
from pwse_refine.check.problem.disturbances import MOST_CORNERS, Disturbance, corners
from pwse_refine.check.problem.modes import Mode
from pwse_refine.check.problem.posed import mode_groups
from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array, distinct_rows, outer
from pwse_refine.numerics.geometry.fan import upper_half

_FEW_CORNERS = 16  # up to so many each get a shape, which costs a matrix inequality ...
_FEW_STATES = 6  # ... if there are at most so many states
_SHAPE_DIGITS = 12  # shapes that agree in so many digits count as one ...
_POINT_DIGITS = 14  # ... and so do such points


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """In mode k, `drift[k]` and a point of `generators[k]` are added to the next state.

    Ask for its support where that will do. Corners are for the methods that must try each.
    """

    drift: Array
    generators: Array
    mode_known: bool
    measured: bool  # whether the controller sees the disturbance before it acts

    @property
    def groups(self) -> list[list[int]]:
        """The modes that one input must serve together."""
        return mode_groups(len(self.drift), self.mode_known)

    @property
    def varies(self) -> bool:
        """Whether the disturbance adds more than a constant."""
        return bool(self.generators.any())

    @property
    def about_its_middle(self) -> Uncertainty:
        return replace(self, drift=np.zeros_like(self.drift))

    def moves_centre(self, mode: int | slice = slice(None)) -> bool:
        """Whether anything but the input does; by default, in any mode."""
        return bool(self.generators[mode].any() or self.drift[mode].any())

    def support(self, mode: int, Y: Array) -> Array:
        """The most that is added along each row of Y."""
        return np.asarray(Y @ self.drift[mode] + support_of_sum(self.generators[mode], Y))

    def support_points(self, mode: int, Y: Array) -> Array:
        """For each row of Y, the point that attains `support`."""
        furthest = (points[(Y @ points.T).argmax(axis=1)] for points in self.generators[mode])
        return np.asarray(self.drift[mode] + sum(furthest))

    def corners(self, mode: int, most: int = MOST_CORNERS) -> Array:
        """All that is added lies in their hull. It raises a `NumericalError` if there are more than `most`."""
        return np.asarray(self.drift[mode] + corners(self.generators[mode], most))

    def radii(self, to_ball: Array | None = None) -> Array:
        """For each mode, a bound on the length of what is added, as seen through a matrix."""
        generators = self.generators if to_ball is None else self.generators @ to_ball.T
        drift = self.drift if to_ball is None else self.drift @ to_ball.T
        return np.asarray(np.linalg.norm(generators, axis=3).max(axis=2).sum(axis=1) + np.linalg.norm(drift, axis=1))

    @property
    def largest_entry(self) -> float:
        """A bound on what is added to any one state."""
        return float(np.abs(self.generators).max(axis=2).sum(axis=1).max() + np.abs(self.drift).max())

    def shapes(self, mode: int) -> Array:
        """`d d'` for each corner d if they are few, and otherwise one matrix that is above them all."""
        n = self.drift.shape[1]
        with suppress(NumericalError):
            ends = self.corners(mode, _FEW_CORNERS if n <= _FEW_STATES else 2)
            shapes = outer(ends, ends)
            scaled = shapes.reshape(len(ends), -1) / (np.abs(shapes).max() or 1)
            return np.asarray(shapes[distinct_rows(scaled.round(_SHAPE_DIGITS))[0]])
        total = np.zeros((n, n))
        sizes = 0.0
        for points in [*self.generators[mode], self.drift[mode][None]]:
            ends = points[distinct_rows(np.where(upper_half(points)[:, None], points, -points).round(_POINT_DIGITS))[0]]
            if size := float(np.linalg.norm(ends)):
                total = total + ends.T @ ends / size
                sizes = sizes + size
        return (total * sizes)[None]


def support_of_sum(generators: Array, Y: Array) -> Array:
    """Along each row of Y."""
    return np.asarray((generators @ Y.T).max(axis=1).sum(axis=0))


def spread_of(disturbance: Disturbance) -> Array:
    """What each mode's disturbance adds to `E middle`: generators as (mode, summand, vertex, state)."""
    about_middles = rounded(disturbance.summands) - disturbance.middles[:, None]
    return np.asarray(np.einsum("svw,kxw->ksvx", about_middles, disturbance.E))


def disturbed(mode: Mode, scales: Array | float) -> Mode:
    """With each column of E times its scale."""
    return Mode.of(mode.exact_A, mode.exact_B, mode.exact_offset, mode.exact_E * scales)
