"""From an invariant polytope of the model to a verified one in the user's coordinates."""

from __future__ import annotations

import numpy as np

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.methods.polytope.admissible import InvariantPolytope
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.prepare.centring import Centred, rounding
from pwse_refine.problem.model import Model
from pwse_refine.problem.problem import Problem
from pwse_refine.sets.polytope import Polytope

LEAST_MARGIN = 2e-7


def polytope_margin(centred: Centred) -> float:
    """By how much polytopes are made to contract, so that they can be proved. Zero where nothing can contract."""
    return LEAST_MARGIN + rounding(centred.model) if centred.resting and centred.margin else 0.0


def verified_polytope(problem: Problem, centred: Centred, polytope: InvariantPolytope, strict: bool) -> VerifiedSet:
    return VerifiedSet.of(problem, exported_polytope(problem, centred, polytope), strict=strict)


def exported_polytope(problem: Problem, centred: Centred, polytope: InvariantPolytope) -> Polytope:
    model = centred.model
    law = polytope.law
    inside = polytope.rows.inner_point()
    H, h = _in_user_coordinates(model, polytope.rows)
    found = Polytope(*with_exact_limits(problem, model.W, H, h), model.center + model.W @ inside)
    if model.n > polytopes.MOST_HULL_STATES:
        found.certificate = {
            "trim": (model.trim + model.input_scale * (law.trim + law.gains @ inside)).tolist(),
            "gains": (model.input_scale[:, None] * law.gains @ np.linalg.inv(model.W)).tolist(),
            "directions": (law.directions * model.input_scale).tolist(),
        }
        if polytope.target is not None:  # half of the margin keeps it inside the polytope, and half is for the step
            target = Halfspaces(polytope.target.H, polytope.target.h * (1 - polytope_margin(centred) / 2))
            aim = np.column_stack(_in_user_coordinates(model, target))
            found.certificate = {**found.certificate, "target": aim.tolist()}
    return found


def with_exact_limits(problem: Problem, W: Array, H: Array, h: Array) -> tuple[Array, Array]:
    """Rounding is taken out of rows that should have zeros, or be the user's own limits. W gives the set's size."""
    sizes = np.linalg.norm(W, axis=1)
    limits = problem.state
    H = np.where(np.abs(H * sizes) > 1e-12 * np.abs(H * sizes).max(axis=1, keepdims=True), H, 0)
    own = np.linalg.norm(H * sizes, axis=1)
    h = np.where(np.abs(h) > 1e-12 * own, h, 0)
    for row, offset in zip(limits.H, limits.h, strict=True):
        parallel = np.abs(unit(H * sizes) - unit(row * sizes)).max(axis=1) < 1e-11
        same = parallel & (np.abs(h / own - offset / np.linalg.norm(row * sizes)) < 1e-10)
        H[same] = row
        h[same] = offset
    return H, h


def _in_user_coordinates(model: Model, rows: Halfspaces) -> tuple[Array, Array]:
    H = rows.H @ np.linalg.inv(model.W)
    sizes = np.linalg.norm(H, axis=1)
    return H / sizes[:, None], (rows.h + H @ model.center) / sizes
