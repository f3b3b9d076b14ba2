"""Local ascent: improve a partition for some steps on relaxed programs, before it is solved in full."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.methods.piecewise.program.ascent import steepest_turn
from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.refinement.edits import EditableFan
from pwse_refine.methods.piecewise.refinement.fitting import Solved
from pwse_refine.methods.piecewise.refinement.relaxing import relaxed, warmed
from pwse_refine.methods.piecewise.refinement.remeshing import remeshed
from pwse_refine.methods.piecewise.refinement.rules.base import Incumbent, log_uniform
from pwse_refine.methods.piecewise.tuning import AscentTuning, PiecewiseTuning


@dataclass(frozen=True, eq=False)
class Ascent:
    """Each step remeshes the fan, and then turns all its rays within a trust region."""

    current: Solved
    best: Solved
    radius: float  # of the trust region
    largest_gap: float  # only walls whose two forms differ by less are flipped
    scores: tuple[float, ...]  # the best, after each step
    seed: tuple[int, ...]
    is_settled: bool = False  # whether turning alone has stopped paying much. Until then a step does not remesh.
    tolerance: float = 1.0  # the factor on the tolerated loss

    @staticmethod
    def of(parent: Incumbent, partition: EditableFan, rng: np.random.Generator, is_settled: bool) -> Ascent:
        """`is_settled` says whether the parent's rays have been turned."""
        tuning = parent.fan_problem.tuning.ascent
        start = parent.solved
        if partition.key != start.partition.key:
            start = relaxed(parent.fan_problem, partition, start, parent.volume_model)
            is_settled = False
        radius = _widest_radius(start, parent.fan_problem.tuning)
        if is_settled:
            radius *= log_uniform(rng, *(share * tuning.usual_radius for share in tuning.first_radius))
        seed = (int(rng.integers(2**62)),)
        return Ascent(start, start, radius, log_uniform(rng, *tuning.flip_gaps), (start.score,), seed, is_settled)

    @staticmethod
    def of_seed(start: Solved, tuning: PiecewiseTuning) -> Ascent:
        return Ascent(start, start, _widest_radius(start, tuning), tuning.ascent.flip_gaps[0], (start.score,), (0,))

    def recent_gain(self, tuning: AscentTuning) -> float:
        """For each step. A fan whose rays have not been turned yet is expected to gain much."""
        steps = min(len(self.scores) - 1, tuning.recent_steps if self.is_settled else 1)
        if steps:
            return (self.scores[-1] / self.scores[-1 - steps] - 1) / steps
        return 0.0 if self.is_settled else np.inf

    def is_over(self, tuning: AscentTuning) -> bool:
        if len(self.scores) > tuning.most_steps:
            return True
        if len(self.scores) <= tuning.patience:
            return False
        enough = 1 + tuning.least_progress * mesh_size(self.best, tuning)
        return self.scores[-1] < enough * self.scores[-1 - tuning.patience]

    def stepped(self, fan_problem: FanProblem, pieces: int) -> Ascent:
        tuning = fan_problem.tuning.ascent
        try:
            reached = self._next_set(fan_problem, pieces)
        except NumericalError:
            reached = None
        gain = -np.inf if reached is None else reached.score / self.current.score - 1
        tolerated = self.tolerance * tuning.tolerated_loss * mesh_size(self.current, tuning)
        current = self.current if reached is None or gain < -tolerated else reached
        best = max(self.best, current, key=lambda solved: solved.score)
        tolerance = self.tolerance if best is self.best else 1.0
        if current is self.current and self.is_settled:
            tolerance = min(2 * tolerance, tuning.most_tolerance)
        widest = _widest_radius(current, fan_problem.tuning)
        if current.score <= (1 - tuning.summed_losses * tolerated) * best.score:
            current = best
        # A step that lost much may have turned past where its linear model holds.
        has_lost = gain < (-tuning.tolerated_loss / 2 if self.is_settled else 0)
        if has_lost:
            radius = max(tuning.least_radius * widest, tuning.shrinking * self.radius)
        else:
            radius = self.radius ** (1 - tuning.recovery) * (tuning.usual_radius * widest) ** tuning.recovery
        has_slowed = gain < tuning.settled_gain and (not has_lost or radius < 2 * tuning.least_radius * widest)
        scores = (*self.scores, best.score)
        is_settled = self.is_settled or has_slowed
        return replace(
            self, current=current, best=best, radius=radius, scores=scores, is_settled=is_settled, tolerance=tolerance
        )

    def _next_set(self, fan_problem: FanProblem, pieces: int) -> Solved | None:
        """None if the step changes nothing."""
        tuning = fan_problem.tuning.ascent
        start = self.current
        rng = np.random.default_rng((*self.seed, len(self.scores)))
        model = start.volume_model(fan_problem)
        fan = start.partition
        if tuning.remeshes and (self.is_settled or fan.pieces < tuning.full_share * pieces):
            fan = remeshed(fan_problem, start, model, pieces, self.largest_gap, rng)
        turns = steepest_turn(warmed(fan_problem, fan, start), start.set.carried(fan), model, self.radius)
        turned = fan.turned(turns, fan_problem)
        if turned.fits(pieces):
            fan = turned
        if fan is start.partition:
            return None
        record = self.best.score if self.is_settled else np.inf
        return relaxed(fan_problem, fan, start, model, record)


def mesh_size(solved: Solved, tuning: AscentTuning) -> float:
    """What a step gains or loses on this fan, relative to a coarse one."""
    return float(min(1.0, tuning.coarse_cells / len(solved.C)) ** tuning.mesh_exponent)


def _widest_radius(solved: Solved, tuning: PiecewiseTuning) -> float:
    ascent = tuning.ascent
    if solved.partition.n >= tuning.many_states:
        return ascent.widest_radius_in_many_states
    return float(ascent.widest_radius * min(1.0, (ascent.widest_cells / len(solved.C)) ** ascent.mesh_exponent))
