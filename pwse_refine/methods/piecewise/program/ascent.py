"""The best small turn of all rays at once.

The optimum is not smooth in the rays: a good partition sits on kinks, where one dual solution gives a
gradient that the next contradicts. Linearising the whole program in the rays weighs all of them together.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space

from pwse_refine.methods.piecewise.program import ray_derivatives
from pwse_refine.methods.piecewise.program.fan_program import FanProgram
from pwse_refine.methods.piecewise.program.objectives import VolumeModel
from pwse_refine.methods.piecewise.tuning import TurnTuning
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.geometry.sphere import directions
from pwse_refine.numerics.solvers.conic import Block, nonnegative, sparse_rows
from pwse_refine.numerics.solvers.minimise import minimise
from pwse_refine.sets.fan_set import FanSet

_TOLERANCE = 5e-4  # of the solver, since the program is only a linearisation
_THICKNESS_SCALE = 30  # brings the rows on the cells' thickness to the size of the others


def steepest_turn(program: FanProgram, fan_set: FanSet, objective: VolumeModel, radius: float) -> Array:
    """A turn for each ray, of up to `radius` along each axis. `program` must hold the cuts that bind on `fan_set`."""
    fan_problem = program.fan_problem
    fan = program.fan
    turns = _free_turns(program) * radius
    count = turns.shape[1]
    if not count:
        return np.zeros(fan.rays.shape)

    def extended(block: Block, derivative: Any = None) -> Block:
        more = sp.csr_matrix((len(block.constant), count)) if derivative is None else derivative @ turns
        return Block(block.kind, block.size, sp.hstack([block.matrix, more]), block.constant)

    index, target = nearby_targets(program, fan_set, radius)
    cuts = program.cuts[index]
    invariance, scale = program.invariance(cuts, target)
    limits, convexity, semidefiniteness = program.shape
    box = sp.hstack([sp.csr_matrix((2 * count, program.unknowns.count)), sp.vstack([sp.eye(count), -sp.eye(count)])])
    blocks = [
        extended(
            invariance, sp.diags(scale) @ ray_derivatives.of_invariance(fan_problem, fan_set, cuts.Y, cuts.mode, target)
        ),
        extended(
            limits, sp.diags(-(fan_problem.model.f**-2)) @ ray_derivatives.of_squares(fan_set, fan_problem.model.F)
        ),
        extended(convexity, sp.diags(program.kink_scale[:, 0]) @ ray_derivatives.of_kinks(fan_set, *program.kinks)),
        extended(semidefiniteness),
        nonnegative(box, np.ones(2 * count)),
        _fat_cells(program, turns),
    ]
    P, q = objective.quadratic(program.unknowns)
    pull = objective.weights @ ray_derivatives.of_squares(fan_set, objective.normals, objective.points) @ turns
    damping = sp.eye(count) * (fan_problem.tuning.turn.damping * radius**2 / len(fan.rays))
    x = minimise(sp.block_diag([P, damping]), np.r_[q, -pull], blocks, fan_problem.solver, _TOLERANCE).x
    return np.asarray((turns @ x[len(q) :]).reshape(fan.rays.shape))


def _fat_cells(program: FanProgram, turns: Any) -> Block:
    """To first order, no cell loses much of its volume, and a thin one loses none."""
    fan = program.fan
    tuning = program.fan_problem.tuning.turn
    cells = program.unknowns.needed(fan.R.sum(axis=1))
    H = fan.H[cells]
    count = cells.sum()
    columns = (fan.cells[cells][:, :, None] * fan.n + np.arange(fan.n)).reshape(count, -1)
    thickness = 1 / np.linalg.norm(H, axis=2).max(axis=1)
    growth = sparse_rows(fan.rays.size, count, (columns, H.reshape(count, -1) * thickness[:, None])) @ turns
    room = np.clip(thickness - tuning.thin_cell, 0, tuning.most_thinning * thickness)
    rows = sp.hstack([sp.csr_matrix((count, program.unknowns.count)), growth])
    return nonnegative(rows * _THICKNESS_SCALE, room * _THICKNESS_SCALE)


def _free_turns(program: FanProgram) -> Any:
    """Columns that span the allowed turns. A limit's normal stays, and so does a right angle to a free input."""
    fan = program.fan
    fan_problem = program.fan_problem
    mirror = program.unknowns.mirror
    lines = np.vstack([inputs.lines for inputs in fan_problem.inputs])
    columns = [sp.csr_matrix((0, fan.rays.size))]
    for k in np.flatnonzero(program.unknowns.needed(fan.rays)):
        if np.abs(fan_problem.model.F @ fan.rays[k]).max() < 1 - 1e-10:
            basis = null_space(np.vstack([fan.rays[k], lines[np.abs(lines @ fan.rays[k]) < 1e-9]]), rcond=1e-9).T
            moved = [(k, basis)]
            if mirror is not None:
                moved.append((mirror[k], -basis))
            terms = ((ray * fan.n + np.arange(fan.n), entries) for ray, entries in moved)
            columns.append(sparse_rows(fan.rays.size, len(basis), *terms))
    return sp.vstack(columns).T.tocsr()


def nearby_targets(program: FanProgram, fan_set: FanSet, radius: float) -> tuple[Array, Array]:
    """Each cut with the cell of its image, and a tight one also with the cells that its image may move into."""
    fan = program.fan
    tuning = program.fan_problem.tuning.turn
    cuts = program.cuts
    A = program.fan_problem.model.A[cuts.mode]
    images = program.images(cuts)
    holder, weights = fan.locate(unit(images))
    # An image at a ray may move into any cell around it. Those can be hundreds, so some fixed turns pick a few.
    moves = _moves_across_walls(cuts.Y, images, A, radius * directions(fan.n, tuning.trial_turns), tuning)
    reach = _longest(moves)
    displacement = radius * np.linalg.norm(images - cuts.Y, axis=1)
    tight_slack = np.maximum(tuning.tight_by_reach * reach, tuning.tight_by_displacement * displacement)
    is_tight = -program.excess([fan_set]) < tight_slack
    nearest_wall = (weights / np.linalg.norm(fan.H[holder], axis=2)).min(axis=1)
    crossing = np.flatnonzero(is_tight & (nearest_wall < reach))
    moved = unit(images[crossing])[:, None] + moves[crossing]
    pairs = np.c_[np.repeat(crossing, moves.shape[1]), fan.locate(moved.reshape(-1, fan.n))[0]]
    index, target = np.unique(pairs[pairs[:, 1] != holder[pairs[:, 0]]], axis=0).T
    return np.r_[np.arange(len(holder)), index], np.r_[holder, target]


def _moves_across_walls(Y: Array, images: Array, A: Array, turns: Array, tuning: TurnTuning) -> Array:
    """For each direction y and each turn d, how far the unit image of y moves relative to the walls around it.

    The image and those walls mostly turn together, the more so the closer the image is to y. Near a slow mode it is
    very close, and yet it turns by `A'd / |A'y|` while the walls turn by d.
    """
    distances = np.linalg.norm(unit(images) - Y, axis=1)
    usual = distances[:, None, None] * turns
    lengths = np.linalg.norm(images, axis=1).clip(tuning.shortest_image)
    near_a_mode = turns @ A / lengths[:, None, None] - turns
    is_near_a_mode = _longest(near_a_mode) > tuning.near_a_mode * _longest(usual)
    return np.asarray(np.where(is_near_a_mode[:, None, None], near_a_mode, usual))


def _longest(moves: Array) -> Array:
    return np.asarray(np.linalg.norm(moves, axis=2).max(axis=1))
