"""A hop: many small changes of cells, tried in one solve, of which only those that pay are kept.

Most changes lose volume, and a few lose much. The duals tell them apart. The trial's constraints on a patch charge the
old set for what the change took away, and the old constraints there charge the trial's set for what it gave. By the
trapezoid rule, half the difference is what that patch did to the optimum.
"""

from __future__ import annotations

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.geometry.surgery import Patch
from pwse_refine.refinement import signals
from pwse_refine.refinement.edits import Edit, EditableFan
from pwse_refine.refinement.fitting import Solved
from pwse_refine.refinement.relaxing import loosely, warmed
from pwse_refine.refinement.rules.base import drawn
from pwse_refine.refinement.rules.moves import dispensability
from pwse_refine.sdp.fan_program import FanProgram
from pwse_refine.sdp.objectives import VolumeModel
from pwse_refine.sdp.setting import Setting

_STRAINED, _IDLE = 0.03, 0.03  # shares of the walls that are tried
_REMOVED, _INSERTED = 0.02, 0.03  # and of the rays
_THINNEST = 2e-3
_BENEFIT = 0.25  # of the doubt, over the number of cells: turns often win back a small loss


def hopped(
    setting: Setting,
    start: Solved,
    model: VolumeModel,
    pieces: int,
    largest_gap: float,
    rng: np.random.Generator,
    is_bold: bool = False,
) -> EditableFan:
    """`model` is that of `start`. Only walls whose two forms differ by less than `largest_gap` are flipped.

    A bold hop also keeps patches that lose a little, to leave a local optimum.
    """
    fan = start.partition
    patches = _proposed(setting, start, pieces, largest_gap, rng)
    if not patches or (trial := fan.with_patches(patches, setting)) is None:
        return fan
    values, growths = patch_values(setting, start, model, patches, trial), np.array([p.growth for p in patches])
    room = (pieces - fan.pieces) * len(fan.cells) / fan.pieces / (1 + setting.symmetric)
    # Cells are scarce, so they get the lowest price at which the patches that pay for theirs fit.
    for price in np.r_[0, np.geomspace(1e-6, 1, 120)]:
        kept = values + is_bold * _BENEFIT / len(fan.cells) > price * growths
        if growths[kept].sum() <= room + 1e-9:
            found = fan.with_patches([patches[k] for k in np.flatnonzero(kept)], setting)
            if found is not None and found.fits(pieces):
                return found
            room = growths[kept].sum() - 1  # cells are not pieces where the model is lifted
    return fan


def patch_values(
    setting: Setting, start: Solved, model: VolumeModel, patches: list[Patch], trial: EditableFan
) -> Array:
    """For each patch, an estimate of twice what it adds to the objective. `trial` has them all."""
    fan, program = start.partition, warmed(setting, trial, start)
    solution, old = loosely(program, model), FanProgram(setting, fan)
    multipliers = start.multipliers or loosely(warmed(setting, fan, start), model).multipliers
    owner, mirror = np.full(len(fan.cells), -1), fan.mirrors(setting)
    for k, patch in enumerate(patches):
        owner[patch.gone] = owner[mirror[patch.gone]] = k
    given = _shared(*old.charges(multipliers, solution.set.carried(fan)), owner, len(patches))
    owner = owner[fan.locate(trial.R.sum(axis=1))[0]]
    return given - _shared(*program.charges(solution.multipliers, start.set.carried(trial)), owner, len(patches))


def _shared(charges: Array, cells: Array, owner: Array, count: int) -> Array:
    """Each charge goes to the patches of its two cells."""
    owners = owner[cells]
    owners = np.where(owners < 0, owners[:, ::-1], owners)
    return np.bincount(owners.ravel() + 1, np.repeat(charges / 2, 2), count + 1)[1:]


def _proposed(
    setting: Setting, start: Solved, pieces: int, largest_gap: float, rng: np.random.Generator
) -> list[Patch]:
    """Idle rays go, rays come where invariance binds, strained walls flip, and so do idle ones if that saves cells."""
    fan, rays = start.partition, start.partition.rays
    worth = dispensability(signals.ray_worth(setting, start.set, start.duals)) * signals.unmirrored(setting, rays)
    edits = [Edit.remove(y) for y in rays[drawn(worth, rng, rng.poisson(_REMOVED * len(rays) + 0.2))]]
    Y, wanted = signals.wanted_rays(setting, start.set, start.duals)
    spare = min(len(rays) // 4, int((pieces / fan.pieces - 1) * len(rays)))
    edits += map(Edit.insert, Y[drawn(wanted, rng, rng.poisson(_INSERTED * len(rays) + 0.3) + max(0, spare))])
    if fan.n < 3:
        return fan.apart(edits, setting, _THINNEST)
    middles, gaps = signals.wall_middles(fan), signals.kinks(start.set, curvature=True)
    strain = start.duals.walls.clip(0) ** 2 * (gaps < largest_gap) / (gaps + 3e-3)
    edits += map(Edit.flip, middles[drawn(strain, rng, 2 + int(_STRAINED * len(gaps)))])
    idle = signals.unmirrored(setting, middles) * (gaps < largest_gap) / (gaps + 1e-3) ** 2
    savers = [Edit.flip(y) for y in middles[drawn(idle, rng, 2 + int(4 * _IDLE * len(gaps)))]]
    return fan.apart(edits + fan.saving(savers)[: 1 + int(_IDLE * len(gaps))], setting, _THINNEST)
