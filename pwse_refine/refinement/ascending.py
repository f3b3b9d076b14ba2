"""Let a partition climb for a few steps, on relaxed programs, before it becomes a candidate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.refinement.edits import EditableFan
from pwse_refine.refinement.fitting import Solved
from pwse_refine.refinement.hops import hopped
from pwse_refine.refinement.relaxing import relaxed, warmed
from pwse_refine.refinement.rules.base import Incumbent, incumbent, log_uniform
from pwse_refine.sdp.ascent import steepest_turn
from pwse_refine.sdp.setting import Setting

_MOST_STEPS = 20
_PATIENCE = 7  # steps without a better set
_RAW = 0.02  # the gain of a turn, above which it is too soon to hop
_STALLED = 0.001  # over those steps
_SLACK = 0.01  # a step that loses less is built on
GAPS = 0.025, 0.1
_USUAL = 0.6  # of the widest radius


@dataclass(frozen=True, eq=False)
class Climb:
    """Each step hops, and then turns all rays within a trust region. A raw fan only turns."""

    current: Solved
    best: Solved
    radius: float
    largest_gap: float
    scores: tuple[float, ...]  # the best, after each step
    seed: tuple[int, ...]
    is_settled: bool = False  # whether the next step hops

    @staticmethod
    def of(parent: Incumbent, partition: EditableFan, rng: np.random.Generator, is_settled: bool) -> Climb:
        """`is_settled` says whether the parent's rays have been turned."""
        start = parent.solved
        if partition.key != start.partition.key:
            start, is_settled = relaxed(parent.setting, partition, start, parent.volume_model)[0], False
        radius = widest_radius(start) * (log_uniform(rng, 0.6 * _USUAL, 1.2 * _USUAL) if is_settled else 1)
        seed = (int(rng.integers(2**62)),)
        return Climb(start, start, radius, log_uniform(rng, *GAPS), (start.score,), seed, is_settled)

    @staticmethod
    def of_seed(start: Solved) -> Climb:
        return Climb(start, start, widest_radius(start), GAPS[0], (start.score,), (0,))

    @property
    def pace(self) -> float:
        """The share that a step has lately gained. A fan that has yet to be turned is expected to gain much."""
        if steps := min(len(self.scores) - 1, 3 if self.is_settled else 1):
            return (self.scores[-1] / self.scores[-1 - steps] - 1) / steps
        return 0.0 if self.is_settled else np.inf

    @property
    def is_over(self) -> bool:
        is_stuck = (
            len(self.scores) > _PATIENCE
            and self.scores[-1] < (1 + _STALLED * grain(self.best)) * self.scores[-1 - _PATIENCE]
        )
        return is_stuck or len(self.scores) > _MOST_STEPS

    def stepped(self, setting: Setting, pieces: int) -> Climb:
        try:
            reached = self._reached(setting, pieces)
        except NumericalError:
            reached = None
        gain = -np.inf if reached is None else reached.score / self.current.score - 1
        slack = _SLACK * grain(self.current)
        current = self.current if reached is None or gain < -slack else reached
        best, widest = max(self.best, current, key=lambda own: own.score), widest_radius(current)
        current = current if current.score > (1 - 1.5 * slack) * best.score else best
        # A step that lost much may have turned past where its linear model holds.
        has_lost = gain < (-_SLACK / 2 if self.is_settled else 0)
        radius = max(0.15 * widest, 0.6 * self.radius) if has_lost else self.radius**0.8 * (_USUAL * widest) ** 0.2
        is_settled = self.is_settled or (gain < _RAW and (not has_lost or radius < 0.3 * widest))
        return Climb(current, best, radius, self.largest_gap, (*self.scores, best.score), self.seed, is_settled)

    def _reached(self, setting: Setting, pieces: int) -> Solved | None:
        start, rng = self.current, np.random.default_rng((*self.seed, len(self.scores)))
        model, fan = incumbent(setting, start, pieces).volume_model, start.partition
        if self.is_settled or fan.pieces < 0.7 * pieces:
            has_stalled = len(self.scores) > 1 and self.scores[-1] == self.scores[-2]
            fan = hopped(setting, start, model, pieces, self.largest_gap, rng, has_stalled and rng.random() < 0.6)
        return turned(setting, start, fan, pieces, self.radius, self.best.score if self.is_settled else np.inf)


def turned(
    setting: Setting, start: Solved, fan: EditableFan, pieces: int, radius: float, record: float
) -> Solved | None:
    """The second half of a step from `start`, which has hopped to `fan`. None if nothing has changed."""
    model = incumbent(setting, start, pieces).volume_model
    moved = fan.turned(steepest_turn(warmed(setting, fan, start), start.set.carried(fan), model, radius), setting)
    if (fan := moved if moved.fits(pieces) else fan) is start.partition:
        return None
    reached, model = relaxed(setting, fan, start, model, record)
    incumbent(setting, reached, pieces).volume_model = model
    return reached


def grain(solved: Solved) -> float:
    """What a step gains or loses on this fan, beside a step on one of 200 cells. Thresholds on scores scale with it."""
    return float(min(1.0, 200 / len(solved.C)) ** 0.6)


def widest_radius(solved: Solved) -> float:
    """Of the trust region. A turn that is long beside the cells leaves a fan that holds only poor convex sets."""
    return 0.1 * min(1.0, (300 / len(solved.C)) ** 0.6) if solved.partition.n < 5 else 0.02
