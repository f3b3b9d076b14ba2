"""What a tube takes from each limit, and the nominal problem that has the rest."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pwse_refine.certify.proof.farkas import Bounds
from pwse_refine.certify.proof.series import SeriesBounds
from pwse_refine.errors import NoSetError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact.balls import Ball
from pwse_refine.numerics.exact.rationals import product
from pwse_refine.numerics.solvers.lp import LinearProgram
from pwse_refine.problem.limits import Limits
from pwse_refine.problem.loops import System
from pwse_refine.problem.modes import Mode
from pwse_refine.problem.problem import Problem, problem_of
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.polytope import Polytope
from pwse_refine.sets.series import SeriesSet

_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class AllLimits:
    """A plant's limits on the state, on the input, and on both, in that order."""

    plant: Problem

    @cached_property
    def on_pairs(self) -> Limits:
        plant = self.plant
        on_x, on_u = np.split(np.eye(plant.n + plant.m), [plant.n])
        names = plant.state.names + plant.input.names
        return plant.state.through(on_x, names) & plant.input.through(on_u, names) & plant.joint

    def on_errors(self, gain: Array) -> Array:
        """The rows, as rationals."""
        return product(self.on_pairs.exact_H, np.vstack([np.eye(self.plant.n), gain]))

    def losses(self, tube: ConvexSet, gain: Array) -> Array:
        """A proved bound on the tube's reach along each row."""
        rows = Ball.around(self.on_errors(gain))
        if not len(rows):
            return np.zeros(0)
        if isinstance(tube, Polytope):
            return Bounds(Ball(tube.H), Ball(tube.h)).above(rows)
        if isinstance(tube, SeriesSet):
            return (rows @ tube.center + SeriesBounds(tube).above(rows)).hi
        assert isinstance(tube, Ellipsoid)
        return (rows @ tube.center + (rows @ Ball.around(tube.exact_Q) * rows).sum().sqrt()).hi

    def most_room(self, shifts: Array, sizes: Array) -> tuple[float, Array, Array]:
        """The largest t up to 2 for which an equilibrium keeps each limit by `shift + t size`.

        It also returns each limit's room there, and its dual. If there is no equilibrium, any (x, u) will do.
        """
        plant = self.plant
        H = self.on_pairs.H
        h = self.on_pairs.h - shifts
        moves = np.mean([np.c_[A - np.eye(plant.n), B] for A, B in plant.modes], axis=0)
        rest = -plant.offsets.mean(axis=0)
        last = np.eye(H.shape[1] + 1)[-1]
        for is_at_rest in (True, False):
            program = LinearProgram(np.vstack([np.c_[H, sizes], last]), np.r_[h, 2])
            if is_at_rest:
                program.add(np.c_[moves, 0 * rest], rest, rest)
            share = program.maximum(last)
            if share >= 0:
                break
        if not np.isfinite(share):
            raise NoSetError("the limits contradict each other")
        return share, h - H @ program.point[:-1], program.multipliers[: len(h)]

    def require_fit(self, tube: ConvexSet, gain: Array, losses: Array) -> None:
        shifts = self.on_pairs.H @ np.r_[tube.center, gain @ tube.center]
        share, rooms, duals = self.most_room(shifts, losses - shifts)
        if share <= 1:
            row = np.argmax(duals * (losses - shifts))
            needed = losses[row] - shifts[row]
            raise NoSetError(
                f"the tube does not fit: it passes {self.on_pairs.labels[row]} by {needed - rooms[row]:.4g}. It takes "
                f"{needed:.4g} from that limit, which has {rooms[row]:.4g} to give"
            )

    def nominal(self, losses: Array) -> Problem:
        """With no disturbance, and each limit less its loss."""
        plant = self.plant
        losses = losses + _ROUNDING * (np.abs(losses) + np.abs(self.on_pairs.h))  # for rows that it keeps as doubles
        on_state, on_input, on_joint = np.split(losses, np.cumsum([len(plant.state.h), len(plant.input.h)]))
        limits = plant.state.tightened(on_state), plant.input.tightened(on_input), plant.joint.tightened(on_joint)
        none = np.zeros((plant.n, 0))
        modes = tuple(Mode.of(mode.exact_A, mode.exact_B, mode.exact_offset, none) for mode in plant.system.modes)
        return problem_of(System(modes, *limits, plant.system.continuous), plant, f"{plant.name[:180]}, nominal")
