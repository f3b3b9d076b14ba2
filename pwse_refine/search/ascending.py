"""Turn a partition's rays uphill for a few steps, on relaxed programs, before it becomes a candidate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.errors import NumericalError
from pwse_refine.sdp.ascent import steepest_turn
from pwse_refine.sdp.fan_program import FanProgram
from pwse_refine.sdp.objectives import VolumeModel
from pwse_refine.search.candidate import Partition
from pwse_refine.search.fitting import tight_cuts, warm
from pwse_refine.search.rules.base import Parent, log_uniform
from pwse_refine.search.setting import Setting
from pwse_refine.sets.fan_set import FanSet

_MOST_STEPS = 5


@dataclass(frozen=True, eq=False)
class _Stand:
    """A partition with a set that is nearly feasible on it."""

    partition: Partition
    program: FanProgram
    set: FanSet
    model: VolumeModel
    cuts: tuple[Array, Array]


def ascended(parent: Parent, partition: Partition, pieces: int, rng: np.random.Generator) -> Partition:
    """A trust-region ascent. It stops early when it is too far behind the parent to catch up."""
    setting, solved = parent._setting, parent._solved
    program = FanProgram(setting.plant, solved.partition.fan)
    stand = _Stand(solved.partition, program, parent._set, parent._volume_model, (solved.cut_directions, solved.cut_modes))
    radius = log_uniform(rng, 0.015, 0.1)
    try:
        if partition.key == solved.partition.key:
            warm(program, stand.set, *stand.cuts)
        else:
            stand = _stand(setting, partition, stand)
    except NumericalError:
        return partition
    for step in range(_MOST_STEPS):
        before = stand.model.volume
        try:
            turns = steepest_turn(stand.program, stand.set, stand.model, radius)[: len(stand.partition.points)]
            turned = Partition.over(stand.partition.turned(turns), setting.plant)[0]
            trial = _stand(setting, turned, stand) if turned.fits(pieces) else stand
        except NumericalError:
            trial = stand
        if trial.model.volume <= before:
            radius /= 3
            if radius < 0.004:
                break
            continue
        stand, gain = trial, trial.model.volume - before
        if gain < 3e-4 * before or stand.model.volume + 0.5 * gain * (_MOST_STEPS - 1 - step) < solved.score:
            break
    return stand.partition


def _stand(setting: Setting, partition: Partition, near: _Stand) -> _Stand:
    program = FanProgram(setting.plant, partition.fan)
    warm(program, near.set, *near.cuts)
    solution = program.solve(*near.model.quadratic(program.unknowns), tolerance=1e-4)
    program.tighten(solution.set, largest=3)
    model = VolumeModel.around(solution.set, setting.frame)
    return _Stand(partition, program, solution.set, model, tight_cuts(program, solution))
