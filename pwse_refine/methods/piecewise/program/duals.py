"""What a solution's duals say about its fan and about the limits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from pwse_refine.methods.piecewise.program import ray_derivatives
from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.program.fan_program import Solution
from pwse_refine.numerics.arrays import Array, dots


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
    def of(fan_problem: FanProblem, solution: Solution, normals: Array, weights: Array, points: Array) -> Duals:
        """The objective's gradient is `weights` on `h(normals)^2`. `points` touch the set at the first normals."""
        model = fan_problem.model
        fan_set = solution.set
        fan = solution.set.fan
        binding = solution.cut_duals > 1e-5 * solution.cut_duals.max(initial=0) + 1e-9
        cuts = solution.cuts[binding]
        duals = solution.cut_duals[binding]
        ahead = fan_problem.images(cuts.Y, cuts.mode)
        top = fan_set.support(ahead)
        kinks = np.nonzero(solution.wall_duals)
        pulls = (
            weights @ ray_derivatives.of_squares(fan_set, normals, points)
            - solution.limit_duals @ ray_derivatives.of_squares(fan_set, model.F)
            + duals @ ray_derivatives.of_invariance(fan_problem, fan_set, cuts.Y, cuts.mode)
            + solution.wall_duals[kinks] @ ray_derivatives.of_kinks(fan_set, *kinks)
        ).reshape(fan.rays.shape)
        located = fan.locate(normals), fan.locate(np.vstack([model.F, ahead, cuts.Y]))
        cell, w = (np.concatenate(column) for column in zip(*located, strict=True))
        loads = np.r_[weights, solution.limit_duals, duals, duals][:, None] * w**2 * fan_set.C[cell].diagonal(0, 1, 2)
        input_limits = np.zeros(len(model.G))
        for mode, inputs in enumerate(fan_problem.inputs):
            Y = (2 * duals * top)[cuts.mode == mode, None] * cuts.Y[cuts.mode == mode]
            best = inputs.best_vertex(Y)
            for vertex in np.unique(best):  # the prices are linear in the directions that share a vertex
                input_limits += _input_prices(fan_problem, mode, inputs.vertices[vertex], Y[best == vertex].sum(axis=0))
        return Duals(
            directions=cuts.Y,
            modes=cuts.mode,
            weights=duals * top**2,
            state_limits=2 * solution.limit_duals * model.f,
            input_limits=input_limits,
            walls=solution.wall_duals.sum(axis=1),
            ray_loads=np.bincount(fan.cells[cell].ravel(), loads.ravel().clip(0), len(fan.rays)),
            ray_pulls=pulls - dots(pulls, fan.rays)[:, None] * fan.rays,
        )


def _input_prices(fan_problem: FanProblem, mode: int, vertex: Array, y: Array) -> Array:
    """How fast `h_U(-B'y)` grows with each input limit, where it is attained at this vertex."""
    model = fan_problem.model
    tight = model.G @ vertex >= model.g[mode] - 1e-8 * (1 + model.g[mode])
    prices = np.zeros(len(model.G))
    if tight.any():
        prices[tight] = nnls(model.G[tight].T, -y @ model.B[mode])[0]
    return prices
