"""From invariant polytopes of the models to a verified set in the user's coordinates."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.check.errors import Rejection
from pwse_refine.errors import NumericalError
from pwse_refine.methods.polytope.posed import InvariantPolytopes, PolytopeProblem, mean_volume
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.prepare.graph.models import gains_in_user_terms, in_user_terms
from pwse_refine.prepare.kernel.iterates import Law
from pwse_refine.problem.model import Model
from pwse_refine.problem.problem import Problem
from pwse_refine.sets.nodes import NodeSets
from pwse_refine.sets.polytope import Polytope

_ZERO = 1e-12  # beside the rest of its row, a smaller entry is rounding
_PARALLEL = 1e-11
_SAME_OFFSET = 1e-10


def verified_polytopes(posed: PolytopeProblem, invariant: InvariantPolytopes, strict: bool) -> VerifiedSet:
    """On a graph only a proof will do."""
    sets = exported_polytopes(posed, invariant)
    if posed.problem.is_plain:
        return VerifiedSet.of(posed.problem, sets[0], strict=strict)
    return VerifiedSet.of(posed.problem, NodeSets(sets), mean_volume(posed.plant, invariant.rows), strict=True)


def largest_verified(
    posed: PolytopeProblem,
    candidates: Iterable[InvariantPolytopes],
    strict: bool = False,
    most_tries: int | None = None,
) -> VerifiedSet | None:
    for candidate in sorted(candidates, key=lambda candidate: -candidate.volume)[:most_tries]:
        with suppress(Rejection, NumericalError):
            return verified_polytopes(posed, candidate, strict)
    return None


def exported_polytopes(posed: PolytopeProblem, invariant: InvariantPolytopes) -> list[Polytope]:
    """Where vertices are too many for the proof, each has its law as a certificate."""
    sets = []
    nodes = zip(posed.problem.at_nodes, posed.plant.models, invariant.rows, invariant.laws, strict=True)
    for problem, model, rows, law in nodes:
        inside = rows.inner_point()
        H, h = with_exact_limits(problem, model.W, *_unit_rows_in_user_terms(model, rows))
        polytope = Polytope(H, h, model.center + model.W @ inside)
        if not posed.has_few_states:
            polytope.certificate = _certificate(model, law, inside, invariant.target, posed.margin)
        sets.append(polytope)
    return sets


def _certificate(model: Model, law: Law, inside: Array, target: Halfspaces | None, margin: float) -> dict[str, object]:
    certificate: dict[str, object] = {
        "trim": (model.trim + model.input_scale * (law.trim + law.gains @ inside)).tolist(),
        "gains": gains_in_user_terms(model, law.gains).tolist(),
        "directions": (law.directions * model.input_scale).tolist(),
    }
    if target is not None:  # half of the margin keeps it inside the polytope, and half is for the step
        target = Halfspaces(target.H, target.h * (1 - margin / 2))
        certificate["target"] = np.column_stack(_unit_rows_in_user_terms(model, target)).tolist()
    return certificate


def with_exact_limits(problem: Problem, W: Array, H: Array, h: Array) -> tuple[Array, Array]:
    """Rounding is taken out of rows that should have zeros, or be the user's own limits. W gives the set's size."""
    sizes = np.linalg.norm(W, axis=1)
    limits = problem.state
    H = np.where(np.abs(H * sizes) > _ZERO * np.abs(H * sizes).max(axis=1, keepdims=True), H, 0)
    lengths = np.linalg.norm(H * sizes, axis=1)
    h = np.where(np.abs(h) > _ZERO * lengths, h, 0)
    for row, offset in zip(limits.H, limits.h, strict=True):
        parallel = np.abs(unit(H * sizes) - unit(row * sizes)).max(axis=1) < _PARALLEL
        same = parallel & (np.abs(h / lengths - offset / np.linalg.norm(row * sizes)) < _SAME_OFFSET)
        H[same] = row
        h[same] = offset
    return H, h


def _unit_rows_in_user_terms(model: Model, rows: Halfspaces) -> tuple[Array, Array]:
    stated = in_user_terms(model, rows)
    sizes = np.linalg.norm(stated.H, axis=1)
    return stated.H / sizes[:, None], stated.h / sizes
