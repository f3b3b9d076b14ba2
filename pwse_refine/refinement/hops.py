"""A hop: a few changes of cells, aimed by the duals, that take a settled fan out of its local optimum.

Nearly every such change loses volume at first, and a few lose much. It is the turns afterwards that gain. So a hop
is small, and is judged only once the rays have settled again.
"""

from __future__ import annotations

import numpy as np

from pwse_refine.refinement import signals
from pwse_refine.refinement.edits import Edit, EditableFan
from pwse_refine.refinement.fitting import Solved
from pwse_refine.refinement.rules.base import drawn, log_uniform
from pwse_refine.refinement.rules.moves import dispensability
from pwse_refine.sdp.setting import Setting

_FLIPS = 0.25, 1.2  # walls that are tried, times the root of the number of cells
_RECYCLED = 0.02  # the share of the rays that may move to where the duals ask for them


def hopped(setting: Setting, start: Solved, pieces: int, largest_gap: float, rng: np.random.Generator) -> EditableFan:
    """Flip the most strained walls, pay for their cells with the idlest walls and rays, and spend what is left.

    Only walls whose two forms differ by less than `largest_gap` are flipped, so the set so far nearly survives.
    """
    fan = start.partition
    middles, gaps = signals.wall_middles(fan), signals.kinks(start.set, curvature=True)
    strain = start.duals.walls.clip(0) ** 2 * (gaps < largest_gap) / (gaps + 3e-3)
    idle = signals.unmirrored(setting, middles) * (gaps < max(largest_gap, 0.02)) / (gaps + 1e-4) ** 2
    worth = dispensability(signals.ray_worth(setting, start.set, start.duals)) * signals.unmirrored(setting, fan.rays)
    idle_walls, idle_rays = middles[drawn(idle, rng, len(idle))], fan.rays[drawn(worth, rng, len(worth))]

    recycled = rng.poisson(max(1, _RECYCLED * len(fan.rays)) * rng.random()) * (rng.random() < 0.5 or fan.n < 4)
    flips = max(2, int(np.sqrt(len(fan.cells)) * log_uniform(rng, *_FLIPS)))
    partition = fan.edited(map(Edit.remove, idle_rays[:recycled]), setting)
    partition = partition.flipped(middles[drawn(strain, rng, flips)], setting, pieces + 2 * flips)
    while len(idle_walls):
        count = 2 + max(0, partition.pieces - pieces)
        partition, idle_walls = partition.flipped(idle_walls[:count], setting), idle_walls[count:]
        if partition.fits(pieces):
            break
    for ray in idle_rays[recycled:]:
        if partition.fits(pieces):
            return filled(setting, start, partition, pieces, rng)
        partition = partition.edited([Edit.remove(ray)], setting)
    return fan


def filled(
    setting: Setting, start: Solved, partition: EditableFan, pieces: int, rng: np.random.Generator
) -> EditableFan:
    """New rays where invariance binds, while the pieces last. They lose nothing."""
    Y, weights = signals.wanted_rays(setting, start.set, start.duals)
    return partition.edited(map(Edit.insert, Y[drawn(weights, rng, 1 + len(partition.rays) // 8)]), setting, pieces)
