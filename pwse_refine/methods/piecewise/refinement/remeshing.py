"""Remeshing: try many small changes of cells in one solve, and keep those that gain.

One change is a patch. Most patches lose volume, and a few lose much. The duals tell them apart. On a patch, the old
set violates the trial's constraints, and the trial's set violates the old ones. Weighted by the duals, the first is
what the patch took away, and the second what it gave. Half the difference estimates its effect on the optimum.
"""

from __future__ import annotations

import numpy as np

from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.program.fan_program import FanProgram
from pwse_refine.methods.piecewise.program.objectives import VolumeModel
from pwse_refine.methods.piecewise.refinement import signals
from pwse_refine.methods.piecewise.refinement.edits import Edit, EditableFan
from pwse_refine.methods.piecewise.refinement.fitting import Solved
from pwse_refine.methods.piecewise.refinement.relaxing import loosely, warmed
from pwse_refine.methods.piecewise.refinement.rules.base import drawn
from pwse_refine.methods.piecewise.refinement.rules.moves import dispensability
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.surgery import Patch

_CELL_PRICES = np.r_[0, np.geomspace(1e-6, 1, 120)]  # in the objective's units


def remeshed(
    fan_problem: FanProblem,
    start: Solved,
    model: VolumeModel,
    pieces: int,
    largest_gap: float,
    rng: np.random.Generator,
) -> EditableFan:
    """`model` is that of `start`. Only walls whose two forms differ by less than `largest_gap` are flipped."""
    fan = start.partition
    patches = _proposed(fan_problem, start, pieces, largest_gap, rng)
    if not patches or (trial := fan.with_patches(patches, fan_problem)) is None:
        return fan
    values = patch_values(fan_problem, start, model, patches, trial)
    return _paying(fan_problem, fan, patches, values, pieces)


def _paying(fan_problem: FanProblem, fan: EditableFan, patches: list[Patch], values: Array, pieces: int) -> EditableFan:
    """Cells are scarce, so they get the lowest price at which the patches that pay for theirs fit."""
    growths = np.array([patch.growth for patch in patches])
    room = fan.spare_cells(pieces) / (1 + fan_problem.symmetric)
    for price in _CELL_PRICES:
        kept = np.flatnonzero(values > price * growths)
        if growths[kept].sum() <= room + 1e-9:
            patched = fan.with_patches([patches[k] for k in kept], fan_problem)
            if patched is not None and patched.fits(pieces):
                return patched
            room = growths[kept].sum() - 1  # cells are not pieces where the model is lifted
    return fan


def patch_values(
    fan_problem: FanProblem, start: Solved, model: VolumeModel, patches: list[Patch], trial: EditableFan
) -> Array:
    """For each patch, an estimate of twice what it adds to the objective. `trial` has them all."""
    fan = start.partition
    program = warmed(fan_problem, trial, start)
    solution = loosely(program, model)
    old = FanProgram(fan_problem, fan) if start.multipliers else warmed(fan_problem, fan, start)
    multipliers = start.multipliers or loosely(old, model).multipliers
    owner = np.full(len(fan.cells), -1)
    mirror = fan.mirrors(fan_problem)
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
    fan_problem: FanProblem, start: Solved, pieces: int, largest_gap: float, rng: np.random.Generator
) -> list[Patch]:
    """Idle rays go, rays come where invariance binds, strained walls flip, and so do idle ones if that saves cells."""
    tuning = fan_problem.tuning.remeshing
    fan = start.partition
    edits = _removals(fan_problem, start, rng) + _insertions(fan_problem, start, pieces, rng)
    if fan.n >= 3:  # in a plane, a wall is a ray and cannot flip
        edits += _flips(fan_problem, start, largest_gap, rng)
    return fan.apart(edits, fan_problem, tuning.thinnest_cell)


def _removals(fan_problem: FanProblem, start: Solved, rng: np.random.Generator) -> list[Edit]:
    tuning = fan_problem.tuning.remeshing
    rays = start.partition.rays
    count = rng.poisson(tuning.removed_rays * len(rays) + tuning.extra_removals)
    worth = signals.ray_worth(fan_problem, start.set, start.duals)
    idle = dispensability(worth) * signals.unmirrored(fan_problem, rays)
    return [Edit.remove(y) for y in rays[drawn(idle, rng, count)]]


def _insertions(fan_problem: FanProblem, start: Solved, pieces: int, rng: np.random.Generator) -> list[Edit]:
    tuning = fan_problem.tuning.remeshing
    fan = start.partition
    Y, wanted = signals.wanted_rays(fan_problem, start.set, start.duals)
    spare = int(min(tuning.most_growth, pieces / fan.pieces - 1) * len(fan.rays))
    count = rng.poisson(tuning.inserted_rays * len(fan.rays) + tuning.extra_insertions) + max(0, spare)
    return [Edit.insert(y) for y in Y[drawn(wanted, rng, count)]]


def _flips(fan_problem: FanProblem, start: Solved, largest_gap: float, rng: np.random.Generator) -> list[Edit]:
    tuning = fan_problem.tuning.remeshing
    fan = start.partition
    middles = signals.wall_middles(fan)
    gaps = signals.kinks(start.set, curvature=True)
    # Pricing weeds out bad flips, so the draw cares less for the gap than `signals.wall_strain` does for a lone flip.
    strain = start.duals.walls.clip(0) ** 2 * (gaps < largest_gap) / (gaps + tuning.least_strained_gap)
    strained = drawn(strain, rng, tuning.extra_flips + int(tuning.strained_walls * len(gaps)))
    idleness = signals.unmirrored(fan_problem, middles) * (gaps < largest_gap) / (gaps + signals.LEAST_KINK) ** 2
    idle_count = tuning.idle_walls * len(gaps)
    idle = drawn(idleness, rng, tuning.extra_flips + int(tuning.draws_per_idle_wall * idle_count))
    savers = fan.saving([Edit.flip(y) for y in middles[idle]])
    return [Edit.flip(y) for y in middles[strained]] + savers[: 1 + int(idle_count)]
