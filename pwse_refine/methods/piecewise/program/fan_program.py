"""The cut program of a plain problem: one fan, whose edges are the modes and end in that fan again."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pwse_refine.methods.piecewise.program.cut_program import CutProgram, Edge
from pwse_refine.methods.piecewise.program.cuts import Cuts
from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.program.separation import Separation
from pwse_refine.methods.piecewise.program.shape import FanShape
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.fan import Fan
from pwse_refine.sets.fan_set import FanSet

_ROUNDING = 1e-7  # the excess that is let pass where a marginal mode forbids a margin
_TRIANGLE = 3  # rays
# With more states, only triangles are searched thoroughly. The peaks that are missed lie there, as a rule, and the
# larger faces would take a third of the time of the proof.
_MOST_STATES_FOR_THOROUGH = 4


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The solver's own duals, for the rows of a fan program at these cuts."""

    cuts: Cuts
    invariance: Array
    convexity: Array
    semidefiniteness: Array


@dataclass(frozen=True, eq=False)
class Solution:
    """A set with its duals: the objective's gain for each unit by which a constraint on `h^2` is relaxed."""

    set: FanSet
    objective: float
    cuts: Cuts
    cut_duals: Array
    limit_duals: Array  # for each row of the model's F
    wall_duals: Array  # for each wall of the fan, and each ray of its near cell
    multipliers: Multipliers


class FanProgram(CutProgram):
    """If `pieces` is given, the cells with the same entry in it share one quadratic form."""

    def __init__(self, fan_problem: FanProblem, fan: Fan, pieces: Array | None = None) -> None:
        shape = FanShape(fan_problem, fan, pieces)
        modes = range(len(fan_problem.inputs))
        super().__init__({0: shape}, [Edge(0, 0, Separation(shape.unknowns, fan_problem, mode)) for mode in modes])
        self.fan_problem = fan_problem
        self.fan = fan
        self.unknowns = shape.unknowns
        self.kinks = shape.kinks
        self.kink_scale = shape.kink_scale

    def solve(self, P: Any, q: Array, tolerance: float = 1e-7) -> Solution:
        """The optimum under the cuts so far, which bounds the true optimum from above."""
        optimum = self.optimum(P, q, tolerance)
        invariance, limits, convexity, semidefiniteness = optimum.duals[:4]
        wall_duals = np.zeros((len(self.fan.walls[0]), self.fan.n))
        wall_duals[self.kinks] = convexity * self.kink_scale[:, 0]
        return Solution(
            optimum.sets[0],
            optimum.objective,
            optimum.cuts,
            optimum.cut_duals,
            limits / self.fan_problem.model.f**2,
            wall_duals,
            Multipliers(optimum.cuts, invariance, convexity, semidefiniteness),
        )

    def charges(self, multipliers: Multipliers, other: FanSet) -> tuple[Array, Array]:
        """What each constraint charges a set on this fan, as its dual times the breach; and the two cells it ties."""
        fan = self.fan
        cuts = multipliers.cuts
        x = np.zeros(self.unknowns.count)
        x[self.unknowns.index] = other.C
        blocks = self.invariance(cuts)[0], self.shape[1], self.shape[2]
        duals = multipliers.invariance, multipliers.convexity, multipliers.semidefiniteness
        by_cut, by_wall, by_entry = (-z * (b.constant + b.matrix @ x) for b, z in zip(blocks, duals, strict=True))
        ahead = self.images(cuts)
        near, _, far, _ = fan.walls
        cells = np.flatnonzero(self.unknowns.needed(fan.R.sum(axis=1)))
        tied = np.c_[fan.locate(cuts.Y)[0], fan.locate(ahead)[0]], np.c_[near, far][self.kinks[0]], np.c_[cells, cells]
        return np.r_[by_cut, by_wall, by_entry.reshape(len(cells), -1).sum(axis=1)], np.vstack(tied)

    def tighten(self, fan_set: FanSet, largest: int | None = None) -> bool:
        """Cut where the set is violated, and say whether it was. `largest` is the most rays of a face to search.

        Small faces come first, and larger ones only if those pass.
        """
        n = self.fan.n
        allowed = 0.0 if self.fan_problem.margin else _ROUNDING
        passes = [(size, False) for size in range(1, (largest or n) + 1)]
        if not largest:  # before a proof, a peak that is missed would cost all of that proof
            most_rays = n if n <= _MOST_STATES_FOR_THOROUGH else _TRIANGLE
            passes += [(size, True) for size in range(_TRIANGLE, most_rays + 1)]
        is_violated = False
        for size, is_thorough in passes:
            if is_violated and (size > _TRIANGLE or is_thorough):
                break
            is_violated |= self.cut_at_peaks([fan_set], size, is_thorough, allowed) > allowed
        return is_violated
