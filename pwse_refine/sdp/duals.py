"""What a solution's duals say about its fan and about the limits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from pwse_refine.arrays import Array, applied, dots, forms
from pwse_refine.sdp.fan_program import Solution
from pwse_refine.sdp.plant import Plant
from pwse_refine.sets.fan_set import FanSet


@dataclass(frozen=True, eq=False)
class Duals:
    """Gains of the program's objective, in the model's coordinates.

    In a symmetric program only one of each mirror pair carries a dual, and it stands for both.
    """

    directions: Array  # the binding cuts y ...
    modes: Array
    weights: Array  # ... and the gain if `h(A'y)^2` could grow by one share there
    state_limits: Array  # for each unit that a row of F is moved out
    input_limits: Array  # the same for G, summed over the modes
    walls: Array  # for each wall of the fan
    ray_loads: Array  # how much of the objective and of the binding constraints rests on each ray
    ray_pulls: Array  # the gradient of the optimum in each ray

    @staticmethod
    def of(plant: Plant, solution: Solution, normals: Array, weights: Array, points: Array) -> Duals:
        """The objective's gradient is `weights` on `h(normals)^2`. `points` touch the set at the first normals."""
        model, found, fan = plant.model, solution.set, solution.set.fan
        binding = solution.cut_duals > 1e-5 * solution.cut_duals.max(initial=0) + 1e-9
        cuts, duals = solution.cuts[binding], solution.cut_duals[binding]
        ahead = np.einsum("si,sij->sj", cuts.Y, model.A[cuts.mode])
        top = found.support(ahead)

        # Moving a ray by d, with the unknowns fixed, changes h(y)^2 by -2 w h x.d, where x touches the set at y.
        sources = _source_points(plant, found, cuts.Y, cuts.mode, _touching(found, ahead))
        touched = np.vstack([points, _touching(found, normals[len(points) :])])
        terms = [
            (normals, weights, touched),
            (model.F, -solution.limit_duals, _touching(found, model.F)),
            (ahead, -duals, _touching(found, ahead)),
            (cuts.Y, duals * top / found.support(cuts.Y).clip(1e-9), sources),
        ]
        pulls, loads = _wall_pulls(solution), np.zeros(len(fan.rays))
        for Y, factors, X in terms:
            cell, w = fan.locate(Y)
            shares = w * applied(found.C[cell], w)
            heights = np.sqrt(shares.sum(axis=1).clip(0))
            np.add.at(pulls, fan.cells[cell], -2 * (factors * heights)[:, None, None] * w[:, :, None] * X[:, None])
            np.add.at(loads, fan.cells[cell], np.abs(factors)[:, None] * (w * np.sqrt(found.C[cell].diagonal(0, 1, 2).clip(0))) ** 2)
        input_limits = np.zeros(len(model.G))
        for y, mode, gain in zip(cuts.Y, cuts.mode, 2 * duals * top, strict=True):
            input_limits += gain * _input_prices(plant, mode, y)
        return Duals(
            directions=cuts.Y,
            modes=cuts.mode,
            weights=duals * top**2,
            state_limits=2 * solution.limit_duals * model.f,
            input_limits=input_limits,
            walls=solution.wall_duals.sum(axis=1),
            ray_loads=loads,
            ray_pulls=pulls - dots(pulls, fan.rays)[:, None] * fan.rays,
        )


def _touching(found: FanSet, Y: Array) -> Array:
    Q = found.Q[found.fan.locate(Y)[0]]
    return np.asarray(applied(Q, Y) / np.sqrt(forms(Q, Y).clip(1e-18))[:, None])


def _source_points(plant: Plant, found: FanSet, Y: Array, modes: Array, starts: Array) -> Array:
    """Where each binding state lands, `Ax + Bu`. At a peak that point touches the set at y, which settles a tied u."""
    model, (cell, w) = plant.model, found.fan.locate(Y)
    landings, touching = applied(model.A[modes], starts), _touching(found, Y)
    for k, (y, mode) in enumerate(zip(Y, modes, strict=True)):
        inputs, B = plant.inputs[mode], model.B[mode]
        landings[k] += inputs.pushes[inputs.best_vertex(y[None])[0]]
        tied = B[:, np.abs(y @ B) < 1e-8 * np.linalg.norm(B, axis=0)]
        face = found.fan.R[cell[k]][w[k] > 1e-8]
        if tied.size:
            landings[k] += tied @ np.linalg.lstsq(face @ tied, face @ (touching[k] - landings[k]), rcond=1e-6)[0]
    return landings


def _wall_pulls(solution: Solution) -> Array:
    fan = solution.set.fan
    near, _, far, far_slot = fan.walls
    beta = applied(fan.H[near], fan.R[far, far_slot])
    force = applied(solution.set.Q[near], np.einsum("sf,sfi->si", solution.wall_duals, fan.R[near]))
    pulls = np.zeros(fan.rays.shape)
    np.add.at(pulls, fan.cells[far, far_slot], -force)
    np.add.at(pulls, fan.cells[near], beta[:, :, None] * force[:, None])
    return pulls


def _input_prices(plant: Plant, mode: int, y: Array) -> Array:
    """How fast `h_U(-B'y)` grows with each input limit."""
    model, inputs = plant.model, plant.inputs[mode]
    vertex = inputs.vertices[inputs.best_vertex(y[None])[0]]
    tight = model.G @ vertex >= model.g[mode] - 1e-8 * (1 + model.g[mode])
    prices = np.zeros(len(model.G))
    if tight.any():
        prices[tight] = nnls(model.G[tight].T, -y @ model.B[mode])[0]
    return prices
