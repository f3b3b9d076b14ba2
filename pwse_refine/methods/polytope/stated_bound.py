"""The upper bound for the problem as the user stated it, where the reduced problem asks for more."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.methods.polytope.bound import FIRST_EFFORT, FULL_EFFORT, bounding_rows
from pwse_refine.methods.polytope.posed import PolytopeProblem, mean_volume
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.numerics.solvers.lp import LinearProgram
from pwse_refine.prepare.bounds import KernelBound
from pwse_refine.prepare.centring import Centred
from pwse_refine.prepare.equilibria import is_symmetric
from pwse_refine.prepare.graph_model import GraphModel
from pwse_refine.prepare.kernel.bound import outer_polytope, outer_within
from pwse_refine.prepare.kernel.horizon import Horizon, depth_along_rays, horizon_depths
from pwse_refine.prepare.reduction.euler_step import WithEulerStep
from pwse_refine.prepare.reduction.reduced import Reduction
from pwse_refine.problem.euler import backward_euler
from pwse_refine.problem.model import Model
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.relaxation import relaxed

_LOOSE = 3  # where a side is this much further out than in the stricter problem, a deeper iterate is asked
_SPARE = 0.2  # beyond an iterate, in the model's units, so that the maximal set touches no side of the closing box


def stated_bound(reduction: Reduction, centred: Centred, is_final: bool) -> KernelBound:
    """In the coordinates of the centred model. It has no polytope."""
    model = centred.model
    problem, plant = _stated_plant(reduction)
    plant = plant.moved(model.center, model.trim[: len(plant.A)]).scaled(model.W, model.input_scale)
    limits = _closed_limits(reduction, centred, plant)
    converged = False
    if reduction.keeps_every_state:
        stated = replace(centred, model=plant, limits=limits, symmetric=centred.symmetric and is_symmetric(plant))
        rows, converged = bounding_rows(PolytopeProblem.of(problem, stated), FULL_EFFORT if is_final else FIRST_EFFORT)
    else:
        rows = outer_within(plant, limits)
        if reduction.step_factor == 1 and not reduction.has_window:
            rows = outer_polytope(plant, rows, symmetric=False, effort=FIRST_EFFORT.share)
    return KernelBound(rows, mean_volume(GraphModel.of_one_node(model), [rows]), converged, None)


def _stated_plant(reduction: Reduction) -> tuple[Problem, Model]:
    """Without the steps that lose states: an Euler step, longer steps and the window."""
    if reduction.euler is None:
        problem = relaxed(reduction.unbounded)
        return problem, Model.of(problem)
    problem = relaxed(replace(reduction, euler=WithEulerStep(reduction.euler.length)).unbounded)
    return problem, backward_euler(Model.of(problem))


def _closed_limits(reduction: Reduction, centred: Centred, plant: Model) -> Halfspaces:
    """The plant's own limits, the window, and a box that closes the other sides beyond the maximal set."""
    limits = centred.limits
    walls = limits[np.arange(len(reduction.unbounded.state.h), len(centred.model.f))]
    box = limits[np.arange(len(centred.model.f), len(limits))]
    stated = Halfspaces(plant.F, plant.f) & walls
    program = LinearProgram(stated.H, stated.h)
    reach = np.array([program.maximum(side) for side in box.H])
    depths = horizon_depths(plant.n)
    deepest = depth_along_rays(plant) if reduction.has_window else depths[-1]
    for depth in depths:
        loose = np.flatnonzero(reach > _LOOSE * box.h)
        horizon = Horizon(plant, min(depth, deepest), start=walls) if len(loose) else None
        for side in loose:
            if horizon and (point := horizon.furthest(box.H[side])) is not None:
                reach[side] = min(reach[side], box.H[side] @ point)
    if not np.isfinite(reach).all():
        raise NumericalError("no box around the maximal set was found")
    return stated & Halfspaces(box.H, reach + _SPARE)
