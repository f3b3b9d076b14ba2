"""Let a partition climb for a few steps, on relaxed programs, before it becomes a candidate."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.refinement import signals
from pwse_refine.refinement.edits import Edit, EditableFan
from pwse_refine.refinement.fitting import Solved, tight_cuts, warm
from pwse_refine.refinement.rules.base import Incumbent, drawn, log_uniform
from pwse_refine.sdp.ascent import steepest_turn
from pwse_refine.sdp.duals import Duals
from pwse_refine.sdp.fan_program import FanProgram
from pwse_refine.sdp.objectives import VolumeModel
from pwse_refine.sdp.setting import Setting

_MOST_STEPS = 12
_SETTLED = 2e-4
_OUTLOOK = 5  # steps at the present pace, within which the climb must pass its rival
_AFFORDABLE = 0.01  # the share of the volume that edits may cost, for the turn to win back


@dataclass(frozen=True, eq=False)
class Climb:
    """Each step makes the changes of cells that cost little, then turns all rays within a trust region."""

    current: Solved
    best: Solved
    radius: float
    largest_gap: float
    scores: tuple[float, ...]  # the best, after each step
    seed: tuple[int, ...]

    @staticmethod
    def of(parent: Incumbent, partition: EditableFan, rng: np.random.Generator) -> Climb | None:
        start = parent.solved
        if partition.key != start.partition.key:
            if (relaxed := _relaxed(parent.setting, partition, start, parent.volume_model)) is None:
                return None
            start = relaxed.solved
        radius, largest_gap = log_uniform(rng, 0.03, 0.08), log_uniform(rng, 3e-3, 1e-2)
        return Climb(start, start, radius, largest_gap, (start.score,), (int(rng.integers(2**62)),))

    def is_over(self, rival: float) -> bool:
        """Whether it has settled, or is too far behind the rival's score to catch up."""
        if len(self.scores) < 3:
            return not self.radius
        gain = (self.scores[-1] - self.scores[-3]) / 2
        hopeless = self.scores[-1] + _OUTLOOK * gain < rival
        return hopeless or gain < _SETTLED * self.scores[-1] or len(self.scores) > _MOST_STEPS or not self.radius

    def stepped(self, setting: Setting, pieces: int) -> Climb:
        rng, start = np.random.default_rng((*self.seed, len(self.scores))), self.current
        model = setting.volume_model(start.set)
        here = _relaxed(setting, _cheaply_edited(setting, start, pieces, self.largest_gap, rng), start, model)
        if here is None or here.solved.score < (1 - _AFFORDABLE) * start.score:
            here = _Relaxed(start, FanProgram(setting, start.partition), model)
            warm(here.program, start.set, start.cut_directions, start.cut_modes)
        try:
            turn = steepest_turn(here.program, here.solved.set, here.model, self.radius)
        except NumericalError:
            return replace(self, radius=0.0)
        turned = here.solved.partition.turned(turn, setting)
        trial = _relaxed(setting, turned, here.solved, here.model) if turned.fits(pieces) else None
        if trial is not None and trial.solved.score > here.solved.score:
            current, radius = trial.solved, min(0.08, 1.2 * self.radius)
        else:
            current, radius = here.solved, self.radius / 2.5
        best = max(self.best, current, key=lambda found: found.score)
        return replace(self, current=current, best=best, radius=radius, scores=(*self.scores, best.score))


@dataclass(frozen=True, eq=False)
class _Relaxed:
    solved: Solved
    program: FanProgram
    model: VolumeModel


def _cheaply_edited(
    setting: Setting, current: Solved, pieces: int, largest_gap: float, rng: np.random.Generator
) -> EditableFan:
    """Flips that save pieces, flips that the duals ask for, and new rays with the pieces that are left.

    Only walls whose two forms differ by less than `largest_gap` are flipped, so the set so far nearly survives.
    """
    fan = current.partition
    middles, gaps = signals.wall_middles(fan), signals.kinks(current.set, curvature=True)
    idle = signals.unmirrored(setting, middles) * (gaps < largest_gap / 2) / (gaps + 1e-5)
    strain = signals.wall_strain(gaps, current.duals)
    strain *= (strain > 1e-3 * strain.max(initial=0)) & (gaps < largest_gap)
    partition = current.partition.flipped(middles[drawn(idle, rng, len(fan.rays))], setting)
    partition = partition.flipped(middles[drawn(strain, rng, len(fan.rays))], setting, pieces)
    Y, weights = signals.wanted_rays(setting, current.set, current.duals)
    room = (pieces - partition.pieces) / (fan.n - 1 or 1) / (1 + setting.symmetric)
    count = min(int(np.ceil(room / 2)), 1 + len(fan.rays) // 8) if room >= 1 else 0
    return partition.edited(map(Edit.insert, Y[drawn(weights, rng, count)]), setting, pieces)


def _relaxed(setting: Setting, partition: EditableFan, near: Solved, model: VolumeModel) -> _Relaxed | None:
    """One solve, from the cuts and the volume model of a similar set. None if the partition is the same, or fails."""
    if partition.key == near.partition.key:
        return None
    try:
        program = FanProgram(setting, partition)
        warm(program, near.set, near.cut_directions, near.cut_modes)
        solution = program.solve(*model.quadratic(program.unknowns), tolerance=1e-4)
    except NumericalError:
        return None
    program.tighten(solution.set, largest=3)
    model = setting.volume_model(solution.set)
    duals = Duals.of(setting, solution, model.normals, model.weights, model.points)
    solved = Solved(partition, solution.set.C, model.volume, duals, *tight_cuts(program, solution))
    return _Relaxed(solved, program, model)
