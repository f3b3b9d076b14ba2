"""One step of a population's member. It may lose volume: selection among the members judges it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.refinement import local_ascent
from pwse_refine.methods.piecewise.refinement.edits import EditableFan
from pwse_refine.methods.piecewise.refinement.fitting import Solved
from pwse_refine.methods.piecewise.refinement.local_ascent import mesh_size, widest_radius, with_rays_turned
from pwse_refine.methods.piecewise.refinement.remeshing import coarsened, randomly_remeshed
from pwse_refine.methods.piecewise.refinement.rules.base import log_uniform

_SIZE_PENALTY = 0.12  # of the score, for each share of pieces too many: a little more than they tend to earn
_LARGEST_LOSS = 0.008  # a step that loses more is taken back


@dataclass(frozen=True)
class Allowance:
    """What the annealing schedule allows a step."""

    pieces: int  # for now, which may be more than an exported set can have
    temperature: float  # the radius of the turn, as a share of the widest; and the loss that remeshing accepts

    def merit(self, solved: Solved) -> float:
        return solved.score * self.size_penalty(solved.partition, mesh_size(solved))

    def size_penalty(self, fan: EditableFan, scale: float) -> float:
        """A factor of at most 1."""
        return float(np.exp(-_SIZE_PENALTY * scale * max(0.0, fan.pieces / self.pieces - 1)))


def annealing_step(fan_problem: FanProblem, start: Solved, allowance: Allowance, rng: np.random.Generator) -> Solved:
    pieces = max(allowance.pieces, start.partition.pieces)
    is_too_large = pieces > allowance.pieces
    scale = mesh_size(start)
    radius = allowance.temperature * widest_radius(start) * log_uniform(rng, 0.7, 1.3)
    try:
        model = start.volume_model(fan_problem)
        if is_too_large:
            fan = coarsened(fan_problem, start, model, allowance.pieces, rng)
        else:
            largest_gap = log_uniform(rng, *local_ascent.TUNING.flip_gaps)
            fan = randomly_remeshed(fan_problem, start, model, pieces, largest_gap, rng, allowance.temperature)
        record = allowance.merit(start) / allowance.size_penalty(fan, scale)
        reached = with_rays_turned(fan_problem, start, model, fan, pieces, radius, record)
    except NumericalError:
        return start
    # A fan that could refuse to shrink would stay ahead of all that do, and its copies would fill the population.
    least = 0.0 if is_too_large else (1 - _LARGEST_LOSS * scale) * start.score
    return reached if reached and reached.score > least else start
