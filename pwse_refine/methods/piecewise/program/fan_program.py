"""The invariance SDP on a simplicial fan, assembled sparsely, with invariance imposed lazily.

Limits, convexity and semidefiniteness are always present. Invariance is a convex constraint for each
direction y, and only a few dozen directions bind. So it is imposed at cuts: solve, find the violated
directions, add them, and repeat.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.program.peak_search import violated_directions
from pwse_refine.methods.piecewise.program.separation import Separation
from pwse_refine.methods.piecewise.program.unknowns import Unknowns
from pwse_refine.numerics.arrays import Array, applied, distinct_rows, outer, unit
from pwse_refine.numerics.geometry.fan import Fan
from pwse_refine.numerics.solvers.conic import Block, nonnegative, packed, sparse_rows
from pwse_refine.numerics.solvers.minimise import minimise
from pwse_refine.sets.fan_set import FanSet

_STRICT = (
    2e-8  # convexity and semidefiniteness hold by this much, since a proof adds up the solver's errors on all walls
)


@dataclass(frozen=True, eq=False)
class Cuts:
    """Directions y at which a mode's invariance is imposed, with the square root linearised at `h(y) = height`."""

    Y: Array
    mode: Array
    height: Array

    def __getitem__(self, kept: Array) -> Cuts:
        return Cuts(self.Y[kept], self.mode[kept], self.height[kept])

    def __add__(self, more: Cuts) -> Cuts:
        return Cuts(np.vstack([self.Y, more.Y]), np.r_[self.mode, more.mode], np.r_[self.height, more.height])


@dataclass(frozen=True, eq=False)
class CutWeights:
    """A cut is `scale h_before(A'y)^2 <= after h(y)^2 + constant`.

    That is `h_before^2 <= h^2 + 2 l h + l^2` with `2 h <= h^2 / s + s`, which is tight at the height `h = s`. It is a
    relaxation where the margin l is positive, and a restriction where a disturbance makes it negative.
    """

    scale: Array
    after: Array
    constant: Array

    @staticmethod
    def of(input_support: Array, heights: Array, margin: float) -> CutWeights:
        s = np.maximum(heights, -1.05 * input_support)
        scale = (s + input_support).clip(1e-2) ** -2
        shrunk = 1 - margin
        return CutWeights(
            scale, scale * shrunk * (shrunk + input_support / s), scale * input_support * (shrunk * s + input_support)
        )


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


class FanProgram:
    """If `pieces` is given, the cells with the same entry in it share one quadratic form."""

    def __init__(self, fan_problem: FanProblem, fan: Fan, pieces: Array | None = None) -> None:
        self.fan_problem = fan_problem
        self.fan = fan
        self.unknowns = Unknowns(fan, fan_problem.symmetric and pieces is None)
        near, _, far, far_slot = fan.walls
        self._beta = applied(fan.H[near], fan.R[far, far_slot])
        self._beta[np.abs(self._beta) < 1e-13] = 0
        inner = np.zeros(len(near), bool) if pieces is None else pieces[near] == pieces[far]
        convexity, self.kinks, self.kink_scale = self._convexity(~inner)
        # Tied cells have walls with no kink at all, and a marginal mode may need them.
        strict = _STRICT if pieces is None and fan_problem.margin else 0.0
        convexity = Block(convexity.kind, convexity.size, convexity.matrix, convexity.constant - strict)
        self.shape = [self._limits(), convexity, self._semidefiniteness(strict)]
        if inner.any():
            self.shape.append(self._smoothness(inner))
        self.cuts = Cuts(np.zeros((0, fan.n)), np.zeros(0, int), np.zeros(0))

    @cached_property
    def separations(self) -> list[Separation]:
        return [Separation(self.unknowns, self.fan_problem, mode) for mode in range(len(self.fan_problem.inputs))]

    def _limits(self) -> Block:
        model = self.fan_problem.model
        bounds = (model.f * (1 - self.fan_problem.margin / 2)) ** -2
        return nonnegative(-self.unknowns.square_rows(model.F, bounds), np.ones(len(bounds)))

    def _convexity(self, walls: Array) -> tuple[Block, tuple[Array, Array], Array]:
        """With the far ray `r_b = sum beta_k r_k`, it is `c_bf >= sum beta_k c_kf` for each ray f of the wall."""
        fan = self.fan
        index = self.unknowns.index
        beta = self._beta
        near, near_slot, far, far_slot = fan.walls
        walls = walls & self.unknowns.needed(fan.R[near].sum(axis=1) - fan.R[near, near_slot])
        wall, slot = np.nonzero((np.arange(fan.n) != near_slot[:, None]) & walls[:, None])
        there = (fan.cells[far[wall]] == fan.cells[near[wall], slot][:, None]).argmax(axis=1)
        # Seen from the other side the row is 1 / |beta| times as large; meet in the middle.
        scale = (np.abs(beta[wall]).max(axis=1) * -beta[wall, near_slot[wall]].clip(-1))[:, None] ** -0.5
        terms = (
            (index[far[wall], there, far_slot[wall]][:, None], scale),
            (index[near[wall], slot], -beta[wall] * scale),
        )
        return (
            nonnegative(sparse_rows(self.unknowns.count, len(wall), *terms), np.zeros(len(wall))),
            (wall, slot),
            scale,
        )

    def _smoothness(self, walls: Array) -> Block:
        """No kink, and the near form also gives the far ray its value: the two cells have one form."""
        near, _, far, far_slot = (part[walls] for part in self.fan.walls)
        index = self.unknowns.index
        beta = self._beta[walls]
        scale = 1 / np.abs(beta).max(axis=1, keepdims=True).clip(1)
        extended = index[near].reshape(len(near), -1), -outer(beta, beta).reshape(len(near), -1) * scale
        own = sparse_rows(self.unknowns.count, len(near), (index[far, far_slot, far_slot][:, None], scale), extended)
        return Block.zero(own, self._convexity(walls)[0].matrix)

    def _semidefiniteness(self, strict: float) -> Block:
        n = self.fan.n
        index = self.unknowns.index[self.unknowns.needed(self.fan.R.sum(axis=1))][:, *np.tril_indices(n)]
        rows = sparse_rows(self.unknowns.count, index.size, (index[..., None], packed(np.ones((n, n)))[:, None]))
        return Block("semidefinite", n, rows, -strict * np.tile(packed(np.eye(n)), len(index)))

    def _input_support(self, cuts: Cuts) -> Array:
        input_support = np.zeros(len(cuts.Y))
        for mode in range(len(self.separations)):
            input_support[cuts.mode == mode] = self.fan_problem.input_support(mode, cuts.Y[cuts.mode == mode])
        return input_support

    def invariance(self, cuts: Cuts, target: Array | None = None) -> tuple[Block, Array]:
        """The rows of the cuts, and the factor on each."""
        weights = CutWeights.of(self._input_support(cuts), cuts.height, self.fan_problem.margin)
        images = np.einsum("si,sij->sj", cuts.Y, self.fan_problem.model.A[cuts.mode])
        here = self.unknowns.squares(cuts.Y, weights.after)
        there = self.unknowns.squares(images, -weights.scale, target)
        return nonnegative(sparse_rows(self.unknowns.count, len(images), here, there), weights.constant), weights.scale

    def impose(self, Y: Array, mode: Array | int, near: FanSet) -> None:
        """Add cuts, linearised at a set that should be near the optimum."""
        Y = unit(Y)
        cuts = self.cuts + Cuts(Y, np.broadcast_to(mode, len(Y)), near.support(Y).clip(1e-4))
        self.cuts = cuts[np.sort(distinct_rows(np.c_[cuts.Y.round(9), cuts.mode, cuts.height.round(7)])[0])]

    def start(self, near: FanSet, reach: float = np.inf) -> None:
        """Cut at every ray, and at the middle of each edge where `near` is within `reach` of binding."""
        for mode, separation in enumerate(self.separations):
            Y = separation.corners
            if separation.depth > 1:
                middles = unit(separation.cones.rays[separation.faces(2)[0]].sum(axis=1))
                Y = np.vstack([Y, middles[separation.excess(near, middles) > -reach]])
            self.impose(Y, mode, near)

    def solve(self, P: Any, q: Array, tolerance: float = 1e-7) -> Solution:
        """The optimum under the cuts so far, which bounds the true optimum from above."""
        invariance, scale = self.invariance(self.cuts)
        best = minimise(P, q, [invariance, *self.shape], self.fan_problem.solver, tolerance)
        wall_duals = np.zeros(self._beta.shape)
        wall_duals[self.kinks] = best.duals[2] * self.kink_scale[:, 0]
        value = -float(best.x @ (P @ best.x) / 2 + q @ best.x)
        limit_duals = best.duals[1] / self.fan_problem.model.f**2
        found = self.unknowns.decode(best.x)
        cuts = self.cuts
        if self.fan_problem.model.uncertainty.moves_centre():  # a restriction must follow the solution
            heights = np.where(self._input_support(cuts) < 0, found.support(cuts.Y).clip(1e-4), cuts.height)
            self.cuts = Cuts(cuts.Y, cuts.mode, heights)
        multipliers = Multipliers(cuts, best.duals[0], best.duals[2], best.duals[3])
        return Solution(found, value, cuts, best.duals[0] * scale, limit_duals, wall_duals, multipliers)

    def charges(self, multipliers: Multipliers, other: FanSet) -> tuple[Array, Array]:
        """What each constraint charges a set on this fan, as its dual times the breach; and the two cells it ties."""
        fan = self.fan
        cuts = multipliers.cuts
        x = np.zeros(self.unknowns.count)
        x[self.unknowns.index] = other.C
        blocks = self.invariance(cuts)[0], self.shape[1], self.shape[2]
        duals = multipliers.invariance, multipliers.convexity, multipliers.semidefiniteness
        by_cut, by_wall, by_entry = (-z * (b.constant + b.matrix @ x) for b, z in zip(blocks, duals, strict=True))
        ahead = np.einsum("si,sij->sj", cuts.Y, self.fan_problem.model.A[cuts.mode])
        (near, _, far, _) = fan.walls
        cells = np.flatnonzero(self.unknowns.needed(fan.R.sum(axis=1)))
        tied = np.c_[fan.locate(cuts.Y)[0], fan.locate(ahead)[0]], np.c_[near, far][self.kinks[0]], np.c_[cells, cells]
        return np.r_[by_cut, by_wall, by_entry.reshape(len(cells), -1).sum(axis=1)], np.vstack(tied)

    def excess(self, found: FanSet, cuts: Cuts) -> Array:
        """By how much the set breaks invariance at each cut."""
        excess = np.zeros(len(cuts.Y))
        for mode, separation in enumerate(self.separations):
            excess[cuts.mode == mode] = separation.excess(found, cuts.Y[cuts.mode == mode])
        return excess

    def tighten(self, found: FanSet, largest: int | None = None) -> bool:
        """Cut where `found` is violated, and say whether it was."""
        peaks, is_violated = violated_directions(self.separations, found, largest)
        for mode, Y in peaks:
            self.impose(Y, mode, found)
        return is_violated
