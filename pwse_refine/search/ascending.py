"""Let a partition climb for a few steps, on relaxed programs, before it becomes a candidate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.errors import NumericalError
from pwse_refine.sdp.ascent import steepest_turn
from pwse_refine.sdp.duals import Duals
from pwse_refine.sdp.fan_program import FanProgram
from pwse_refine.sdp.objectives import VolumeModel
from pwse_refine.search import signals
from pwse_refine.search.candidate import Edit, Partition
from pwse_refine.search.fitting import tight_cuts, warm
from pwse_refine.search.rules.base import Parent, drawn, log_uniform
from pwse_refine.search.setting import Setting
from pwse_refine.sets.fan_set import FanSet

_MOST_STEPS = 12
_SETTLED = 2e-4
_OUTLOOK = 5  # steps at the present pace, within which the climb must pass its parent
_AFFORDABLE = 0.01  # the share of the volume that edits may cost, for the turn to win back


@dataclass(frozen=True, eq=False)
class _Stand:
    """A partition with a set that is nearly feasible on it."""

    partition: Partition
    program: FanProgram
    set: FanSet
    model: VolumeModel
    cuts: tuple[Array, Array]
    duals: Duals


def ascended(parent: Parent, partition: Partition, rng: np.random.Generator) -> tuple[Partition, float]:
    """Each step makes the changes of cells that cost little, then turns all rays within a trust region.

    The climb ends early when it is too far behind the parent to catch up. Returns the score that it expects too.
    """
    setting, solved, pieces = parent._setting, parent._solved, parent._pieces
    program, cuts = FanProgram(setting.plant, parent._fan), (solved.cut_directions, solved.cut_modes)
    stand = _Stand(solved.partition, program, parent._set, parent._volume_model, cuts, solved.duals)
    if partition.key == solved.partition.key:
        warm(program, stand.set, *cuts)
    elif (stand := _stand(setting, partition, stand)).partition is not partition:
        return partition, 0.0
    radius, boldness = log_uniform(rng, 0.03, 0.08), log_uniform(rng, 3e-3, 1e-2)
    best, volumes = stand, [stand.model.volume]
    for step in range(min(_MOST_STEPS, max(3, 3000 // len(partition.cells)))):  # a round on a large fan must still end
        edited = _stand(setting, _cheaply_edited(setting, stand, pieces, boldness, rng), stand)
        stand = edited if edited.model.volume > (1 - _AFFORDABLE) * stand.model.volume else stand
        try:
            turned = stand.partition.turned(steepest_turn(stand.program, stand.set, stand.model, radius), setting.plant)
        except NumericalError:
            break
        trial = _stand(setting, turned, stand) if turned.fits(pieces) else stand
        rises = trial.model.volume > stand.model.volume
        stand, radius = (trial, min(0.08, 1.2 * radius)) if rises else (stand, radius / 2.5)
        best = max(best, stand, key=lambda found: found.model.volume)
        volumes.append(best.model.volume)
        gain = (volumes[-1] - volumes[max(0, step - 1)]) / min(step + 1, 2)
        hopeless = volumes[-1] + _OUTLOOK * gain < solved.score
        if step and (hopeless or gain < _SETTLED * volumes[-1]):
            break
    return best.partition, best.model.volume


def _cheaply_edited(
    setting: Setting, stand: _Stand, pieces: int, boldness: float, rng: np.random.Generator
) -> Partition:
    """Flips that save pieces, flips that the duals ask for, and new rays with the pieces that are left.

    Only walls whose two forms differ by less than `boldness` are flipped, so the set so far nearly survives.
    """
    plant, fan = setting.plant, stand.partition.fan
    middles, gaps = signals.wall_middles(fan), signals.kinks(stand.set, curvature=True)
    idle = signals.unmirrored(plant, middles) * (gaps < boldness / 2) / (gaps + 1e-5)
    strain = signals.wall_strain(gaps, stand.duals)
    strain *= (strain > 1e-3 * strain.max(initial=0)) & (gaps < boldness)
    partition = stand.partition.flipped(middles[drawn(idle, rng, len(fan.rays))], plant)
    partition = partition.flipped(middles[drawn(strain, rng, len(fan.rays))], plant, pieces)
    Y, weights = signals.wanted_rays(plant, stand.set, stand.duals)
    room = (pieces - partition.pieces) / (fan.n - 1 or 1) / (1 + plant.symmetric)
    count = min(int(np.ceil(room / 2)), 1 + len(fan.rays) // 8) if room >= 1 else 0
    return partition.edited(map(Edit.insert, Y[drawn(weights, rng, count)]), plant, pieces)


def _stand(setting: Setting, partition: Partition, near: _Stand) -> _Stand:
    """`near` itself, if the partition is the same or cannot be solved."""
    if partition.key == near.partition.key:
        return near
    try:
        program = FanProgram(setting.plant, partition.fan)
        warm(program, near.set, *near.cuts)
        solution = program.solve(*near.model.quadratic(program.unknowns), tolerance=1e-4)
    except NumericalError:
        return near
    program.tighten(solution.set, largest=3)
    model = VolumeModel.around(solution.set, setting.frame)
    duals = Duals.of(setting.plant, solution, model.normals, model.weights, model.points)
    return _Stand(partition, program, solution.set, model, tight_cuts(program, solution), duals)
