"""Let a partition climb for a few steps, on relaxed programs, before it becomes a candidate."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.refinement import signals
from pwse_refine.refinement.edits import Edit, EditableFan
from pwse_refine.refinement.fitting import Solved, tight_cuts, warm
from pwse_refine.refinement.rules.base import Incumbent, drawn, incumbent, log_uniform
from pwse_refine.refinement.rules.moves import dispensability
from pwse_refine.sdp.ascent import steepest_turn
from pwse_refine.sdp.duals import Duals
from pwse_refine.sdp.fan_program import FanProgram
from pwse_refine.sdp.objectives import VolumeModel
from pwse_refine.sdp.setting import Setting
from pwse_refine.sets.fan_set import FanSet

_MOST_STEPS = 30
_SETTLED = 7e-4
_RADII = 0.02, 0.08
_RECYCLED = 0.04  # the share of the rays that a step may move to where the duals ask for them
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
        radius, largest_gap = log_uniform(rng, 0.04, 0.08), log_uniform(rng, 6e-3, 3e-2)
        return Climb(start, start, radius, largest_gap, (start.score,), (int(rng.integers(2**62)),))

    @property
    def pace(self) -> float:
        """The share that the last step gained. It is unknown, and so high, before the first."""
        return self.scores[-1] / self.scores[-2] - 1 if len(self.scores) > 1 else np.inf

    def is_over(self, rival: float) -> bool:
        """Whether it has settled, or is too far behind the rival's score to catch up."""
        if len(self.scores) < 3:
            return not self.radius
        gain = (self.scores[-1] - self.scores[-3]) / 2
        hopeless = self.scores[-1] + _OUTLOOK * gain < rival
        return hopeless or gain < _SETTLED * self.scores[-1] or len(self.scores) > _MOST_STEPS or not self.radius

    def stepped(self, setting: Setting, pieces: int) -> Climb:
        rng, start = np.random.default_rng((*self.seed, len(self.scores))), self.current
        model, gap = incumbent(setting, start, pieces).volume_model, self.largest_gap * log_uniform(rng, 0.5, 2)
        edited = _cheaply_edited(setting, start, pieces, gap, rng)
        if self.pace < 0.003 and edited.pieces > 0.97 * pieces and rng.random() < 0.6:
            edited = _recycled(setting, start, edited, pieces, rng)
        here = _relaxed(setting, edited, start, model)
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
            current, radius = trial, min(_RADII[1], 1.3 * self.radius)
        else:
            current, radius = here, max(_RADII[0], self.radius / 2)
        incumbent(setting, current.solved, pieces).volume_model = current.model
        best = max(self.best, current.solved, key=lambda found: found.score)
        return replace(self, current=current.solved, best=best, radius=radius, scores=(*self.scores, best.score))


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


def _recycled(
    setting: Setting, current: Solved, edited: EditableFan, pieces: int, rng: np.random.Generator
) -> EditableFan:
    """Take away the rays that would be missed least, and spend their pieces where invariance binds."""
    rays, count = current.partition.rays, int(np.ceil(_RECYCLED * len(edited.rays) * rng.random()))
    idle = dispensability(signals.ray_worth(setting, current.set, current.duals)) * signals.unmirrored(setting, rays)
    Y, weights = signals.wanted_rays(setting, current.set, current.duals)
    thinned = edited.edited(map(Edit.remove, rays[drawn(idle, rng, count)]), setting)
    return thinned.edited(map(Edit.insert, Y[drawn(weights, rng, 3 * count)]), setting, pieces)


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
