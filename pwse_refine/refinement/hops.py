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
    values = patch_values(setting, start, model, patches, trial)
    return _paying(setting, fan, patches, values + is_bold * _BENEFIT / len(fan.cells), pieces)[1]


def ventured(
    setting: Setting,
    start: Solved,
    model: VolumeModel,
    pieces: int,
    largest_gap: float,
    rng: np.random.Generator,
    heat: float,
) -> EditableFan:
    """A hop that forgives each patch a random loss, of `heat` over the number of cells on average, as annealing does.

    Those that pass are priced again on their own, since in a crowd one large loss can hide behind another.
    """
    fan = start.partition
    patches = _proposed(setting, start, pieces, largest_gap, rng)
    forgiven, trial = rng.exponential(heat / len(fan.cells), len(patches)), fan.with_patches(patches, setting)
    for _ in range(2):
        if not patches or trial is None:
            return fan
        values = patch_values(setting, start, model, patches, trial)
        kept, trial = _paying(setting, fan, patches, values + forgiven, pieces)
        patches, forgiven = [patches[k] for k in kept], forgiven[kept]
    return trial or fan


def _paying(
    setting: Setting, fan: EditableFan, patches: list[Patch], values: Array, pieces: int
) -> tuple[Array, EditableFan]:
    """Cells are scarce, so they get the lowest price at which the patches that pay for theirs fit."""
    growths, room = np.array([patch.growth for patch in patches]), fan.spare_cells(pieces) / (1 + setting.symmetric)
    for price in np.r_[0, np.geomspace(1e-6, 1, 120)]:
        kept = np.flatnonzero(values > price * growths)
        if growths[kept].sum() <= room + 1e-9:
            found = fan.with_patches([patches[k] for k in kept], setting)
            if found is not None and found.fits(pieces):
                return kept, found
            room = growths[kept].sum() - 1  # cells are not pieces where the model is lifted
    return np.zeros(0, int), fan


def shed(setting: Setting, start: Solved, model: VolumeModel, pieces: int, rng: np.random.Generator) -> EditableFan:
    """A hop down towards `pieces`, by the patches that lose least for the cells that they save. It may stop short."""
    fan = start.partition
    edits = _removals(setting, start, rng, int(rng.integers(1, 4)))
    if fan.n > 2:
        gaps = signals.kinks(start.set, curvature=True)
        edits += _savers(setting, fan, gaps, np.inf, rng, len(gaps) // 4)
    patches = [patch for patch in fan.apart(edits, setting, _THINNEST) if patch.growth < 0]
    if not patches or (trial := fan.with_patches(patches, setting)) is None:
        return fan
    saved = np.array([-patch.growth * (1 + setting.symmetric) for patch in patches])
    order = np.argsort(-patch_values(setting, start, model, patches, trial) / saved, kind="stable")
    enough = np.searchsorted(saved[order].cumsum(), -fan.spare_cells(pieces)) + 1
    return fan.with_patches([patches[k] for k in order[:enough]], setting) or fan


def patch_values(
    setting: Setting, start: Solved, model: VolumeModel, patches: list[Patch], trial: EditableFan
) -> Array:
    """For each patch, an estimate of twice what it adds to the objective. `trial` has them all."""
    fan, program = start.partition, warmed(setting, trial, start)
    solution, old = (
        loosely(program, model),
        FanProgram(setting, fan) if start.multipliers else warmed(setting, fan, start),
    )
    multipliers = start.multipliers or loosely(old, model).multipliers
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
    edits = _removals(setting, start, rng, rng.poisson(_REMOVED * len(rays) + 0.2))
    Y, wanted = signals.wanted_rays(setting, start.set, start.duals)
    spare = min(len(rays) // 4, int((pieces / fan.pieces - 1) * len(rays)))
    edits += map(Edit.insert, Y[drawn(wanted, rng, rng.poisson(_INSERTED * len(rays) + 0.3) + max(0, spare))])
    if fan.n < 3:
        return fan.apart(edits, setting, _THINNEST)
    gaps = signals.kinks(start.set, curvature=True)
    # Pricing weeds out bad flips, so the draw cares less for the gap than `signals.wall_strain` does for a lone flip.
    strain = start.duals.walls.clip(0) ** 2 * (gaps < largest_gap) / (gaps + 3e-3)
    edits += map(Edit.flip, signals.wall_middles(fan)[drawn(strain, rng, 2 + int(_STRAINED * len(gaps)))])
    savers = _savers(setting, fan, gaps, largest_gap, rng, 2 + int(4 * _IDLE * len(gaps)))
    return fan.apart(edits + savers[: 1 + int(_IDLE * len(gaps))], setting, _THINNEST)


def _removals(setting: Setting, start: Solved, rng: np.random.Generator, count: int) -> list[Edit]:
    rays = start.partition.rays
    idle = dispensability(signals.ray_worth(setting, start.set, start.duals)) * signals.unmirrored(setting, rays)
    return [Edit.remove(y) for y in rays[drawn(idle, rng, count)]]


def _savers(
    setting: Setting, fan: EditableFan, gaps: Array, largest_gap: float, rng: np.random.Generator, tries: int
) -> list[Edit]:
    """Flips of idle walls that leave fewer cells."""
    middles = signals.wall_middles(fan)
    idle = signals.unmirrored(setting, middles) * (gaps < largest_gap) / (gaps + 1e-3) ** 2
    return fan.saving([Edit.flip(y) for y in middles[drawn(idle, rng, tries)]])
