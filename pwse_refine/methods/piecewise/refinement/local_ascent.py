"""Local ascent: improve a partition for some steps on relaxed programs, before it is solved in full."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.methods.piecewise.program.ascent import steepest_turn
from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.program.objectives import VolumeModel
from pwse_refine.methods.piecewise.refinement.edits import EditableFan
from pwse_refine.methods.piecewise.refinement.fitting import Solved
from pwse_refine.methods.piecewise.refinement.relaxing import relaxed, warmed
from pwse_refine.methods.piecewise.refinement.remeshing import remeshed
from pwse_refine.methods.piecewise.refinement.rules.base import Incumbent, log_uniform


@dataclass(frozen=True)
class AscentTuning:
    """Gains and losses are shares of the volume. Those marked "scaled" are multiplied by `mesh_size`."""

    most_steps: int = 20
    patience: int = 7  # an ascent ends when this many steps in a row ...
    least_progress: float = 0.001  # ... gain less than this together (scaled)
    settled_gain: float = 0.02  # remeshing begins once a turn alone gains less than this
    tolerated_loss: float = 0.01  # a step that loses less is built on (scaled)
    most_tolerance: float = 4.0  # at a kink every step loses, so each refusal doubles that loss, up to this factor
    usual_radius: float = 0.6  # of the trust region, as a share of `widest_radius`
    least_radius: float = 0.15  # the same
    flip_gaps: tuple[float, float] = (0.025, 0.1)  # the range from which an ascent draws its `largest_gap`
    full_share: float = 0.7  # a fan with less than this share of the pieces is remeshed from the first step
    remeshes: bool = True


TUNING = AscentTuning()
_RECENT_STEPS = 3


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
        start = parent.solved
        if partition.key != start.partition.key:
            start = relaxed(parent.fan_problem, partition, start, parent.volume_model)
            is_settled = False
        radius = widest_radius(start)
        if is_settled:
            radius *= log_uniform(rng, 0.6 * TUNING.usual_radius, 1.2 * TUNING.usual_radius)
        seed = (int(rng.integers(2**62)),)
        return Ascent(start, start, radius, log_uniform(rng, *TUNING.flip_gaps), (start.score,), seed, is_settled)

    @staticmethod
    def of_seed(start: Solved) -> Ascent:
        return Ascent(start, start, widest_radius(start), TUNING.flip_gaps[0], (start.score,), (0,))

    @property
    def recent_gain(self) -> float:
        """For each step. A fan whose rays have not been turned yet is expected to gain much."""
        steps = min(len(self.scores) - 1, _RECENT_STEPS if self.is_settled else 1)
        if steps:
            return (self.scores[-1] / self.scores[-1 - steps] - 1) / steps
        return 0.0 if self.is_settled else np.inf

    @property
    def is_over(self) -> bool:
        if len(self.scores) > TUNING.most_steps:
            return True
        if len(self.scores) <= TUNING.patience:
            return False
        enough = 1 + TUNING.least_progress * mesh_size(self.best)
        return self.scores[-1] < enough * self.scores[-1 - TUNING.patience]

    def stepped(self, fan_problem: FanProblem, pieces: int) -> Ascent:
        try:
            reached = self._next_set(fan_problem, pieces)
        except NumericalError:
            reached = None
        gain = -np.inf if reached is None else reached.score / self.current.score - 1
        tolerated = self.tolerance * TUNING.tolerated_loss * mesh_size(self.current)
        current = self.current if reached is None or gain < -tolerated else reached
        best = max(self.best, current, key=lambda solved: solved.score)
        tolerance = self.tolerance if best is self.best else 1.0
        if current is self.current and self.is_settled:
            tolerance = min(2 * tolerance, TUNING.most_tolerance)
        widest = widest_radius(current)
        if current.score <= (1 - 1.5 * tolerated) * best.score:  # small losses have added up
            current = best
        # A step that lost much may have turned past where its linear model holds.
        has_lost = gain < (-TUNING.tolerated_loss / 2 if self.is_settled else 0)
        if has_lost:
            radius = max(TUNING.least_radius * widest, 0.6 * self.radius)
        else:
            radius = self.radius**0.8 * (TUNING.usual_radius * widest) ** 0.2
        has_slowed = gain < TUNING.settled_gain and (not has_lost or radius < 2 * TUNING.least_radius * widest)
        scores = (*self.scores, best.score)
        is_settled = self.is_settled or has_slowed
        return replace(
            self, current=current, best=best, radius=radius, scores=scores, is_settled=is_settled, tolerance=tolerance
        )

    def _next_set(self, fan_problem: FanProblem, pieces: int) -> Solved | None:
        start = self.current
        rng = np.random.default_rng((*self.seed, len(self.scores)))
        model = start.volume_model(fan_problem)
        fan = start.partition
        if TUNING.remeshes and (self.is_settled or fan.pieces < TUNING.full_share * pieces):
            fan = remeshed(fan_problem, start, model, pieces, self.largest_gap, rng)
        record = self.best.score if self.is_settled else np.inf
        return with_rays_turned(fan_problem, start, model, fan, pieces, self.radius, record)


def with_rays_turned(
    fan_problem: FanProblem,
    start: Solved,
    model: VolumeModel,
    fan: EditableFan,
    pieces: int,
    radius: float,
    record: float,
) -> Solved | None:
    """The second half of a step from `start`, which has been remeshed to `fan`. None if nothing has changed."""
    turns = steepest_turn(warmed(fan_problem, fan, start), start.set.carried(fan), model, radius)
    turned = fan.turned(turns, fan_problem)
    if turned.fits(pieces):
        fan = turned
    return None if fan is start.partition else relaxed(fan_problem, fan, start, model, record)


def mesh_size(solved: Solved) -> float:
    """What a step gains or loses on this fan, relative to a fan of 200 cells."""
    return float(min(1.0, 200 / len(solved.C)) ** 0.6)


def widest_radius(solved: Solved) -> float:
    """Of the trust region. A turn that is long beside the cells leaves a fan that holds only poor convex sets."""
    return 0.1 * min(1.0, (300 / len(solved.C)) ** 0.6) if solved.partition.n < 5 else 0.02
