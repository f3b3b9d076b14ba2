"""Invariant polytopes for plants with constant states.

Such a plant cannot contract to a point. But each slice, in which the constants are fixed, can contract to its own
equilibrium. So the constants are limited to where that equilibrium has room, and the slices are cut down together.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import orth

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.check.proofs.vertices import constant_states
from pwse_refine.methods.polytope.by_cutting import by_cutting
from pwse_refine.methods.polytope.posed import LEAST_MARGIN, PolytopeProblem, mean_volume
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.numerics.geometry.polytopes import MOST_HULL_STATES
from pwse_refine.prepare.centring import Centred, rounding
from pwse_refine.prepare.equilibria import Equilibria
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.step_factor import relative_step

_RANGES = (0.998, 0.97, 0.9, 0.7, 0.4)  # of the constants, as shares of the range that the upper bound leaves
_ENOUGH = 0.985  # of the upper bound. The search for a partition waits for this polytope.


def by_slices(problem: Problem, centred: Centred, bound: Halfspaces, facets: int) -> VerifiedSet | None:
    """Up to five states, for the widest range of the constants that gives a polytope within the budget."""
    is_constant = constant_states(problem)
    if (
        problem.n > MOST_HULL_STATES
        or facets <= problem.n
        or not centred.resting
        or is_constant.all()
        or not is_constant.any()
    ):
        return None
    constants = centred.model.W[is_constant]  # as rows on the model's state
    equilibria = Equilibria.of(centred.model)
    basis = orth(equilibria.states)
    if np.linalg.matrix_rank(constants @ basis) < len(constants):
        return None
    states = basis @ np.linalg.pinv(constants @ basis)  # the nearest equilibrium, for each constant
    allowed = _allowed_constants(equilibria, states, bound)
    margin = LEAST_MARGIN + rounding(centred.model)
    step = relative_step(centred.model.tightened(margin))
    posed = replace(PolytopeProblem.of(problem, centred), margin=margin, step=step)
    enough = _ENOUGH * mean_volume(posed.plant, [bound])
    for share in _RANGES:
        walls = Halfspaces(allowed.H @ constants, share * allowed.h).normalised()
        narrowed = replace(posed, limits=[centred.limits & walls])
        if kept := by_cutting(narrowed, facets, enough, to_rest=states @ constants):
            return kept
    return None


def _allowed_constants(equilibria: Equilibria, states: Array, bound: Halfspaces) -> Halfspaces:
    """Those whose equilibrium lies in the upper bound, and has an admissible input."""
    moves = np.linalg.lstsq(equilibria.states, states)[0]
    admissible = Halfspaces(equilibria.limits.H @ moves, equilibria.limits.h)
    return (admissible & Halfspaces(bound.H @ states, bound.h)).irredundant()
