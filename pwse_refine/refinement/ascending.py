"""Let a partition climb for a few steps, on relaxed programs, before it becomes a candidate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.errors import NumericalError
from pwse_refine.refinement import signals
from pwse_refine.refinement.edits import Edit, EditableFan
from pwse_refine.refinement.fitting import tight_cuts, warm
from pwse_refine.refinement.rules.base import Incumbent, drawn, log_uniform
from pwse_refine.sdp.ascent import steepest_turn
from pwse_refine.sdp.duals import Duals
from pwse_refine.sdp.fan_program import FanProgram
from pwse_refine.sdp.objectives import VolumeModel
from pwse_refine.sdp.setting import Setting
from pwse_refine.sets.fan_set import FanSet

_MOST_STEPS = 12
_SETTLED = 2e-4
_OUTLOOK = 5  # steps at the present pace, within which the climb must pass its parent
_AFFORDABLE = 0.01  # the share of the volume that edits may cost, for the turn to win back


@dataclass(frozen=True, eq=False)
class _Relaxed:
    """A partition with a set that is nearly feasible on it."""

    partition: EditableFan
    program: FanProgram
    set: FanSet
    model: VolumeModel
    cuts: tuple[Array, Array]
    duals: Duals


def ascended(parent: Incumbent, partition: EditableFan, rng: np.random.Generator) -> tuple[EditableFan, float]:
    """Each step makes the changes of cells that cost little, then turns all rays within a trust region.

    The climb ends early when it is too far behind the parent to catch up. Returns the score that it expects too.
    """
    setting, solved, pieces = parent.setting, parent.solved, parent.pieces
    program, cuts = FanProgram(setting, parent.fan), (solved.cut_directions, solved.cut_modes)
    current = _Relaxed(solved.partition, program, parent.set, parent.volume_model, cuts, solved.duals)
    if partition.key == solved.partition.key:
        warm(program, current.set, *cuts)
    elif (current := _relaxed(setting, partition, current)).partition is not partition:
        return partition, 0.0
    radius, largest_gap = log_uniform(rng, 0.03, 0.08), log_uniform(rng, 3e-3, 1e-2)
    best, volumes = current, [current.model.volume]
    for step in range(min(_MOST_STEPS, max(3, 3000 // len(partition.cells)))):  # a round on a large fan must still end
        edited = _relaxed(setting, _cheaply_edited(setting, current, pieces, largest_gap, rng), current)
        current = edited if edited.model.volume > (1 - _AFFORDABLE) * current.model.volume else current
        try:
            turned = current.partition.turned(
                steepest_turn(current.program, current.set, current.model, radius), setting
            )
        except NumericalError:
            break
        trial = _relaxed(setting, turned, current) if turned.fits(pieces) else current
        rises = trial.model.volume > current.model.volume
        current, radius = (trial, min(0.08, 1.2 * radius)) if rises else (current, radius / 2.5)
        best = max(best, current, key=lambda found: found.model.volume)
        volumes.append(best.model.volume)
        gain = (volumes[-1] - volumes[max(0, step - 1)]) / min(step + 1, 2)
        hopeless = volumes[-1] + _OUTLOOK * gain < solved.score
        if step and (hopeless or gain < _SETTLED * volumes[-1]):
            break
    return best.partition, best.model.volume


def _cheaply_edited(
    setting: Setting, current: _Relaxed, pieces: int, largest_gap: float, rng: np.random.Generator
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


def _relaxed(setting: Setting, partition: EditableFan, near: _Relaxed) -> _Relaxed:
    """`near` itself, if the partition is the same or cannot be solved."""
    if partition.key == near.partition.key:
        return near
    try:
        program = FanProgram(setting, partition)
        warm(program, near.set, *near.cuts)
        solution = program.solve(*near.model.quadratic(program.unknowns), tolerance=1e-4)
    except NumericalError:
        return near
    program.tighten(solution.set, largest=3)
    model = VolumeModel.around(solution.set, setting.frame)
    duals = Duals.of(setting, solution, model.normals, model.weights, model.points)
    return _Relaxed(partition, program, solution.set, model, tight_cuts(program, solution), duals)
