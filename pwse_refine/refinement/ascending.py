"""Let a partition climb for a few steps, on relaxed programs, before it becomes a candidate."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.refinement.edits import EditableFan
from pwse_refine.refinement.fitting import Solved, tight_cuts, warm
from pwse_refine.refinement.hops import filled, hopped
from pwse_refine.refinement.rules.base import Incumbent, incumbent, log_uniform
from pwse_refine.refinement.rules.dual import RebuildAndAscend
from pwse_refine.sdp.ascent import steepest_turn
from pwse_refine.sdp.duals import Duals
from pwse_refine.sdp.fan_program import FanProgram
from pwse_refine.sdp.objectives import VolumeModel
from pwse_refine.sdp.setting import Setting
from pwse_refine.sets.fan_set import FanSet

_MOST_STEPS = 16
_PATIENCE = 5  # steps without a better set
_SETTLED = 0.003  # the gain of a turn, below which a hop is worth more than another
_SLACK = 0.01  # a hop that ends this near to the best set is built on
_RUINED = 0.88  # of the volume; turns do not win back a hop that keeps less
_OUTLOOK = 1.2  # what all further turns are expected to gain, for each unit that the last one did
_REBUILDING = 0.4  # the share of hops that join all rays afresh
_GAPS = 0.012, 0.03
_ROOMY = 0.9  # of the pieces


@dataclass(frozen=True, eq=False)
class Climb:
    """Each step turns all rays within a trust region. Where turns have stopped paying, it hops first."""

    current: Solved
    best: Solved
    radius: float
    largest_gap: float
    scores: tuple[float, ...]  # the best, after each step
    seed: tuple[int, ...]
    is_settled: bool = False  # whether the next step hops

    @staticmethod
    def of(parent: Incumbent, partition: EditableFan, rng: np.random.Generator, is_settled: bool) -> Climb | None:
        """`is_settled` says whether the parent has been turned until it no longer paid."""
        start = parent.solved
        if partition.key != start.partition.key:
            if (relaxed := _relaxed(parent.setting, partition, start, parent.volume_model)) is None:
                return None
            start, is_settled = relaxed.solved, False
        seed = (int(rng.integers(2**62)),)
        return Climb(start, start, _widest(start), log_uniform(rng, *_GAPS), (start.score,), seed, is_settled)

    @staticmethod
    def of_seed(start: Solved) -> Climb:
        return Climb(start, start, _widest(start), _GAPS[0], (start.score,), (0,))

    @property
    def is_slowing(self) -> bool:
        """Whether the last turn gained little, although it was not too long."""
        return self.is_settled or 0 < self.pace < _SLACK

    @property
    def pace(self) -> float:
        """The share that the last step gained. A fan that has yet to be turned is expected to gain much."""
        if len(self.scores) > 1:
            return self.scores[-1] / self.scores[-2] - 1
        return 0.0 if self.is_settled else np.inf

    def is_over(self, rival: float) -> bool:
        """Whether it finds nothing more, or would do better to set out again from the rival."""
        if not self.radius or len(self.scores) > _MOST_STEPS:
            return True
        if not self.is_settled:
            return False
        is_stuck = len(self.scores) > _PATIENCE and self.scores[-1] < (1 + _SETTLED / 4) * self.scores[-1 - _PATIENCE]
        return is_stuck or self.scores[-1] < (1 - _SETTLED) * rival

    def _hop(self, setting: Setting, pieces: int, rng: np.random.Generator) -> EditableFan:
        if rng.random() < _REBUILDING:
            return RebuildAndAscend().start(incumbent(setting, self.current, pieces), rng)
        return hopped(setting, self.current, pieces, self.largest_gap, rng)

    def stepped(self, setting: Setting, pieces: int, rival: float) -> Climb:
        rng, start = np.random.default_rng((*self.seed, len(self.scores))), self.current
        model, edited, radius = incumbent(setting, start, pieces).volume_model, start.partition, self.radius
        if self.is_settled:
            edited, radius = self._hop(setting, pieces, rng), min(_widest(start), 1.5 * radius)
        elif edited.pieces < _ROOMY * pieces:
            edited = filled(setting, start, edited, pieces, rng)
        here = _relaxed(setting, edited, start, model)
        if here is None:
            here = _Relaxed(start, FanProgram(setting, start.partition), model)
            warm(here.program, start.set, start.cut_directions, start.cut_modes)
        elif here.solved.score < _RUINED * start.score:
            return replace(self, scores=(*self.scores, self.best.score))
        try:
            turn = steepest_turn(here.program, here.solved.set, here.model, radius)
        except NumericalError:
            return replace(self, radius=0.0)
        turned = here.solved.partition.turned(turn, setting)
        trial = _relaxed(setting, turned, here.solved, here.model) if turned.fits(pieces) else None
        reached = trial if trial is not None and trial.solved.score > here.solved.score else here
        incumbent(setting, reached.solved, pieces).volume_model = reached.model
        # A turn that lost much had gone past where its linear model holds.
        has_lost = trial is None or trial.solved.score < (1 - _SETTLED / 2) * here.solved.score
        overshot = has_lost and radius > 0.3 * _widest(start)
        gain, best = reached.solved.score - here.solved.score, max(self.best, reached.solved, key=lambda own: own.score)
        is_hopeless = reached.solved.score + _OUTLOOK * gain < (1 - _SLACK) * max(best.score, rival)
        is_settled = not overshot and (gain < _SETTLED * best.score or is_hopeless)
        current = best if is_settled and reached.solved.score < (1 - _SLACK) * best.score else reached.solved
        radius = radius / 2 if overshot else radius
        return Climb(current, best, radius, self.largest_gap, (*self.scores, best.score), self.seed, is_settled)


@dataclass(frozen=True, eq=False)
class _Relaxed:
    solved: Solved
    program: FanProgram
    model: VolumeModel


def _widest(solved: Solved) -> float:
    """Of the trust region. In five dimensions a longer turn leaves a fan that holds no strictly convex set."""
    return 0.1 if solved.partition.n < 5 else 0.015


def roughly_solved(setting: Setting, partition: EditableFan, near: FanSet) -> Solved:
    """Three solves from nothing but a set on that fan: enough to compare seeds, and to climb from."""
    program, model = FanProgram(setting, partition), setting.volume_model(near)
    program.start(near)
    for _ in range(3):
        found = _solved_once(setting, program, partition, model)
        model = found.model
    return found.solved


def _relaxed(setting: Setting, partition: EditableFan, near: Solved, model: VolumeModel) -> _Relaxed | None:
    """One solve, from the cuts and the volume model of a similar set. None if the partition is the same, or fails."""
    if partition.key == near.partition.key:
        return None
    try:
        program = FanProgram(setting, partition)
        warm(program, near.set, near.cut_directions, near.cut_modes)
        return _solved_once(setting, program, partition, model)
    except NumericalError:
        return None


def _solved_once(setting: Setting, program: FanProgram, partition: EditableFan, model: VolumeModel) -> _Relaxed:
    """Larger faces than edges seldom add a cut, and cost most of the search for them."""
    solution = program.solve(*model.quadratic(program.unknowns), tolerance=3e-4)
    program.tighten(solution.set, largest=2)
    model = setting.volume_model(solution.set)
    duals = Duals.of(setting, solution, model.normals, model.weights, model.points)
    solved = Solved(partition, solution.set.C, model.volume, duals, *tight_cuts(program, solution))
    return _Relaxed(solved, program, model)
