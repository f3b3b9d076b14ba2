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

_MOST_STEPS = 6
_SETTLED = 1e-3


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
    """Each step turns all rays within a trust region, and makes the changes of cells that cost little.

    The climb ends early when it is too far behind the parent to catch up. Returns the score that it expects too.
    """
    setting, solved, pieces = parent._setting, parent._solved, parent._pieces
    program, cuts = FanProgram(setting.plant, parent._fan), (solved.cut_directions, solved.cut_modes)
    stand = _Stand(solved.partition, program, parent._set, parent._volume_model, cuts, solved.duals)
    if partition.key == solved.partition.key:
        warm(program, stand.set, *cuts)
    elif (stand := _stand(setting, partition, stand)).partition is not partition:
        return partition, 0.0
    radius = log_uniform(rng, 0.02, 0.08)
    for step in range(_MOST_STEPS):
        before = stand.model.volume
        try:
            turned = stand.partition.turned(steepest_turn(stand.program, stand.set, stand.model, radius), setting.plant)
        except NumericalError:
            break
        edited = turned.edited(_free_edits(setting, stand, pieces, rng), setting.plant, pieces)
        for choice in dict.fromkeys([edited, turned]):
            if choice.fits(pieces) and (trial := _stand(setting, choice, stand)).model.volume > before:
                stand = trial
                break
        gain = stand.model.volume - before
        radius = min(0.1, 1.2 * radius) if gain else radius / 2.5
        hopeless = step and stand.model.volume + 0.7 * gain * (_MOST_STEPS - 1 - step) < solved.score
        if hopeless or (step and gain < _SETTLED * before):
            break
    return stand.partition, stand.model.volume


def _free_edits(setting: Setting, stand: _Stand, pieces: int, rng: np.random.Generator) -> list[Edit]:
    """Flips of walls with no kink, and new rays if pieces are spare. The set so far survives both."""
    fan = stand.partition.fan
    strain = signals.wall_strain(stand.set, stand.duals)
    walls = drawn(strain * (strain > 1e-3 * strain.max(initial=0)), rng, 2 + len(fan.rays) // 16)
    Y, weights = signals.wanted_rays(setting.plant, stand.set, stand.duals)
    room = (pieces - stand.partition.pieces) / (fan.n - 1 or 1) / (1 + setting.plant.symmetric)
    count = min(int(np.ceil(room / 2)), 1 + len(fan.rays) // 8) if room >= 1 else 0
    return [*map(Edit.flip, signals.wall_middles(fan)[walls]), *map(Edit.insert, Y[drawn(weights, rng, count)])]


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
