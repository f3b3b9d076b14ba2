"""The maximal set of a plant that never rests, such as a car with a least speed. It is unbounded, if there is one."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.check.errors import Rejection
from pwse_refine.errors import InputError, NumericalError
from pwse_refine.methods.polytope.exporting import with_exact_limits
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.numerics.solvers.lp import LinearProgram, deepest_point
from pwse_refine.prepare.equilibria import LIMIT_WEIGHT
from pwse_refine.prepare.graph.models import limits_of
from pwse_refine.prepare.graph_model import GraphModel
from pwse_refine.prepare.kernel.iterates import iterated
from pwse_refine.problem.model import Model
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.scaling import balanced
from pwse_refine.sets.polytope import Polytope

_MOST_STEPS = 100
_TOLERANCE = 1e-9  # the iterates have no margin, so only rounding may be left
_WINDOW = 100.0  # in units that the limits and the dynamics give


def maximal_without_equilibrium(problem: Problem, facets: int) -> tuple[VerifiedSet, Array] | None:
    """The limit of the viability iterates, and the lower and upper ends of the window in which it is measured."""
    model = balanced(Model.of(problem), LIMIT_WEIGHT)
    with suppress(NumericalError, Rejection, InputError):
        limits = [limits_of(model).irredundant()]
        plant = GraphModel.of_one_node(model)
        (rows,), converged = iterated(plant, limits, facets, tolerance=_TOLERANCE, most_steps=_MOST_STEPS)
        if not converged:
            return None
        inside = deepest_point(rows.H, rows.h, cap=1.0)[0]
        low, high = LinearProgram(rows.H, rows.h).extent(model.n)
        units = model.W.diagonal()
        ends = np.array([inside - _WINDOW, inside + _WINDOW]) * units
        step = 10.0 ** np.floor(np.log10(units))  # round numbers are easier to state
        ends = np.round(ends / step) * step
        window = np.where(np.isinf([low, high]), ends, [[-np.inf], [np.inf]])
        H, h = with_exact_limits(problem, model.W, rows.H / units, rows.h)
        kept = VerifiedSet.of(problem, Polytope(H, h, inside * units), 0.0)
        volume = _volume_within(rows, window / units, inside) * model.unit_volume
        return replace(kept, volume=volume, whole=False), window
    return None


def _volume_within(rows: Halfspaces, window: Array, inside: Array) -> float:
    axes = np.eye(len(inside))
    walls = Halfspaces(np.vstack([-axes, axes]), np.r_[-window[0], window[1]])
    return polytopes.volume((rows & walls[np.isfinite(walls.h)]).around(inside))
