"""What a tube takes from each limit, and the nominal problem that has the rest."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pwse_refine.certify.verifier import checked
from pwse_refine.check.arithmetic.rationals import product, rounded
from pwse_refine.check.errors import Rejection
from pwse_refine.check.problem.limits import Limits
from pwse_refine.check.problem.modes import Mode, System
from pwse_refine.check.tables import Entries
from pwse_refine.check.uses import error_problem, limits_on_pairs
from pwse_refine.errors import NoSetError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.solvers.lp import LinearProgram
from pwse_refine.problem.problem import Problem, problem_of
from pwse_refine.sets.base import ConvexSet

_ROUNDING = 1e-12
_SPARES = 1e-8, 1e-5  # of the tube's size: by how much a loss exceeds its reach, so that the proof has a margin


@dataclass(frozen=True, eq=False)
class AllLimits:
    """A plant's limits on the state, on the input, and on both, in that order."""

    plant: Problem

    @cached_property
    def on_pairs(self) -> Limits:
        return limits_on_pairs(self.plant.system)

    def on_errors(self, gain: Array) -> Array:
        """The rows, as rationals."""
        return product(self.on_pairs.exact_H, np.vstack([np.eye(self.plant.n), gain]))

    def proved_losses(self, tube: ConvexSet, gain: Array) -> Array:
        """A bound on the tube's reach along each row. One proof shows it, and that the tube is invariant."""
        rows = rounded(self.on_errors(gain))
        reach = tube.support(rows)
        sizes = np.abs(rows) @ (np.abs(tube.center) + np.abs(tube.frame).sum(axis=1))
        for spare in _SPARES:
            losses = reach + spare * sizes
            try:
                checked(
                    error_problem(self.plant, Entries({"gain": gain, "losses": losses})), tube, strict=True, search=True
                )
                break
            except Rejection as rejection:
                if rejection.failed != "state limits" or spare == _SPARES[-1]:
                    raise
        return np.asarray(losses)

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
