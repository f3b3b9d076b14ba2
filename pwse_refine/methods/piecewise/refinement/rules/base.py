"""What a refinement rule is, and what it may look at."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.program.objectives import VolumeModel
from pwse_refine.methods.piecewise.refinement import signals
from pwse_refine.methods.piecewise.refinement.edits import Edit, EditableFan
from pwse_refine.methods.piecewise.refinement.fitting import Solved
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.sphere import directions


class Incumbent:
    """A solved set that rules start from, with the tables that they share. `pieces` is the budget."""

    def __init__(self, fan_problem: FanProblem, solved: Solved, pieces: int) -> None:
        self.fan_problem = fan_problem
        self.tuning = fan_problem.tuning.rules
        self.solved = solved
        self.pieces = pieces
        self.set = solved.set
        self.fan = solved.partition
        self.duals = solved.duals

    @property
    def spare(self) -> int:
        """Roughly how many more rays the pieces allow."""
        return int(
            (self.pieces / self.solved.partition.pieces - 1) * len(self.fan.rays) / (1 + self.fan_problem.symmetric)
        )

    @cached_property
    def volume_model(self) -> VolumeModel:
        return self.solved.volume_model(self.fan_problem)

    @cached_property
    def boundary(self) -> tuple[Array, Array]:
        """Points of the set's boundary, and their normals."""
        rays = directions(self.fan.n, self.tuning.boundary_points, seed=3)
        rays = rays if self.fan_problem.is_lifted else rays @ self.fan_problem.frame.T
        gauge, normals = self.set.boundary(rays)
        return rays / gauge[:, None], normals


class SearchRule(ABC):
    """One way to change a partition. A rule must draw all its chance from `rng`, so that runs repeat."""

    cost = 1.0  # of a try, in solves of the program
    prior_reward = 1.0  # the gain for its cost that is expected before any try, relative to other rules
    ascends = False  # whether all rays then turn uphill before the partition is judged

    name: str

    @abstractmethod
    def propose(self, parent: Incumbent, rng: np.random.Generator) -> Sequence[Edit]:
        """The edits to try."""

    def start(self, parent: Incumbent, rng: np.random.Generator) -> EditableFan:
        """The partition that the edits apply to."""
        return parent.solved.partition

    def worth(self, parent: Incumbent) -> Array:
        """For each ray, how much it would be missed. The cheapest tend to go when pieces run out."""
        return signals.ray_worth(parent.fan_problem, parent.set, parent.duals)


def drawn(weights: Array, rng: np.random.Generator, count: int = 1) -> Array:
    """Up to `count` distinct indices, by chance in proportion to their weights."""
    keys = np.log(weights.clip(1e-300)) + rng.gumbel(size=len(weights))
    return np.argsort(-keys, kind="stable")[: min(count, np.count_nonzero(weights > 0))]


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
