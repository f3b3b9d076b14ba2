"""How each part of the fan program changes when rays move and the unknowns stay fixed.

Moving a ray by d changes `h(y)^2` by `-2 w h x.d`, where w is y's weight on that ray and x touches the
set at y. Every function here returns a sparse matrix with one column for each coordinate of each ray.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.numerics.arrays import Array, applied, forms
from pwse_refine.numerics.geometry.fan import Fan
from pwse_refine.numerics.solvers.conic import sparse_rows
from pwse_refine.sets.fan_set import FanSet


def of_squares(fan_set: FanSet, Y: Array, support_points: Array | None = None, cell: Array | None = None) -> Any:
    """Of `h(Y)^2`. On a wall the first few `support_points` settle the tie. `cell` names the form to use."""
    cell = fan_set.fan.locate(Y)[0] if cell is None else cell
    X, heights = _support_points(fan_set, Y, cell)
    if support_points is not None:
        X[: len(support_points), : support_points.shape[1]] = support_points
    return _rows(fan_set.fan, fan_set.fan.cells[cell], -2 * heights[:, None] * applied(fan_set.fan.H[cell], Y), X)


def of_invariance(fan_problem: FanProblem, fan_set: FanSet, Y: Array, modes: Array, target: Array | None = None) -> Any:
    """Of `(h(y) + l)^2 - h(A'y)^2`, where y moves with its face of the fan."""
    model = fan_problem.model
    fan = fan_set.fan
    ahead = fan_problem.images(Y, modes)
    target = fan.locate(ahead)[0] if target is None else target
    starts, top = _support_points(fan_set, ahead, target)
    cell, w = fan.locate(Y)
    here, heights = _support_points(fan_set, Y, cell)
    added = np.zeros(Y.shape)
    for mode, inputs in enumerate(fan_problem.inputs):
        in_mode = Y[modes == mode]
        added[modes == mode] = inputs.images[inputs.best_vertex(in_mode)] + model.uncertainty.support_points(
            mode, in_mode
        )
    allowed = heights - np.einsum("si,si->s", added, Y)
    force = allowed[:, None] * added + top[:, None] * applied(model.A[modes], starts)
    # Where an input has no effect on y, y slides along its face so that this stays true.
    B = model.B[modes]
    tied = B * (np.abs(np.einsum("si,sij->sj", Y, B)) < 1e-8 * np.linalg.norm(B, axis=1))[:, None]
    face = fan.R[cell] * (w > 1e-8)[:, :, None] * ((w > 1e-8).sum(axis=1) > 1)[:, None, None]
    if model.m:
        effects = face @ tied
        effects[np.abs(effects) < 1e-4 * np.linalg.norm(tied, axis=1)[:, None]] = 0  # all of the face is tied
        force += applied(tied @ np.linalg.pinv(effects, rcond=1e-6) @ face, allowed[:, None] * here - force)
    return _rows(fan, fan.cells[cell], -2 * w, force) - of_squares(fan_set, ahead, cell=target)


def of_kinks(fan_set: FanSet, wall: Array, slot: Array) -> Any:
    """Of `c_bf - sum beta_k c_kf`, for the ray f in the given slot of each wall's near cell."""
    fan = fan_set.fan
    near, _, far, far_slot = (part[wall] for part in fan.walls)
    beta = applied(fan.H[near], fan.R[far, far_slot])
    rays = np.c_[fan.cells[near], fan.cells[far, far_slot]]
    return _rows(fan, rays, np.c_[beta, -np.ones(len(wall))], applied(fan_set.Q[near], fan.R[near, slot]))


def _support_points(fan_set: FanSet, Y: Array, cell: Array) -> tuple[Array, Array]:
    heights = np.sqrt(forms(fan_set.Q[cell], Y).clip(1e-18))
    return applied(fan_set.Q[cell], Y) / heights[:, None], heights


def _rows(fan: Fan, rays: Array, weights: Array, vectors: Array) -> Any:
    shape = len(rays), rays.shape[1] * fan.n
    columns = (rays[:, :, None] * fan.n + np.arange(fan.n)).reshape(shape)
    weights = np.where(np.abs(weights) > 1e-12, weights, 0)
    return sparse_rows(fan.rays.size, len(rays), (columns, (weights[:, :, None] * vectors[:, None]).reshape(shape)))
