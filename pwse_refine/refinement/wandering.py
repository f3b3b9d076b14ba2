"""The step of one fan in a population. Unlike a climb it keeps no record to fall back on: selection judges it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.refinement.ascending import GAPS, grain, turned, widest_radius
from pwse_refine.refinement.edits import EditableFan
from pwse_refine.refinement.fitting import Solved
from pwse_refine.refinement.hops import shed, ventured
from pwse_refine.refinement.rules.base import incumbent, log_uniform
from pwse_refine.sdp.setting import Setting

_RENT = 0.12  # of the score, for each share of pieces too many: a little more than they tend to earn
_ACCIDENT = 0.008  # a step that loses more is taken back


@dataclass(frozen=True)
class Breath:
    """What a step is allowed."""

    pieces: int  # for now, which may be more than an exported set can have
    heat: float  # the radius of the turn, as a share of the widest; and how lenient the hop is

    def merit(self, solved: Solved) -> float:
        return solved.score * self.discount(solved.partition, grain(solved))

    def discount(self, fan: EditableFan, scale: float) -> float:
        return float(np.exp(-_RENT * scale * max(0.0, fan.pieces / self.pieces - 1)))


def wandered(setting: Setting, start: Solved, breath: Breath, rng: np.random.Generator) -> Solved:
    pieces, scale = max(breath.pieces, start.partition.pieces), grain(start)
    radius = breath.heat * widest_radius(start) * log_uniform(rng, 0.7, 1.3)
    try:
        model = incumbent(setting, start, pieces).volume_model
        if pieces > breath.pieces:
            fan = shed(setting, start, model, breath.pieces, rng)
        else:
            fan = ventured(setting, start, model, pieces, log_uniform(rng, *GAPS), rng, breath.heat)
        reached = turned(setting, start, fan, pieces, radius, breath.merit(start) / breath.discount(fan, scale))
    except NumericalError:
        return start
    # A fan that could refuse to shed would stay ahead of all that do, and its copies would fill the population.
    least = (1 - _ACCIDENT * scale) * start.score * (pieces == breath.pieces)
    return reached if reached and reached.score > least else start
