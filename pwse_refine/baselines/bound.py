"""The upper bound on the maximal set, and that set itself where the viability kernel converges."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

from pwse_refine.baselines.centring import Centred
from pwse_refine.baselines.polytope import verified_polytope
from pwse_refine.certify.verdict import Rejection
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.errors import NoSetError
from pwse_refine.geometry import polytopes
from pwse_refine.geometry.halfspaces import Halfspaces, NoInterior
from pwse_refine.kernel.admissible import InvariantPolytope
from pwse_refine.kernel.bound import outer_polytope
from pwse_refine.kernel.iterates import Law, viability_kernel
from pwse_refine.systems.problem import Problem


@dataclass(frozen=True, eq=False)
class KernelBound:
    rows: Halfspaces
    volume: float
    maximal: VerifiedSet | None  # the kernel itself, if it converged within the budget of facets


def kernel_bound(problem: Problem, centred: Centred, facets: int) -> KernelBound:
    model, maximal = centred.model, None
    try:
        limits = centred.limits.irredundant()
        # Iterates can have more facets than their limit has.
        rows, converged = viability_kernel(model, limits, max(500, facets * 3 // 2))
        if converged and len(rows) <= facets:
            with suppress(Rejection):
                maximal = verified_polytope(problem, centred, InvariantPolytope(rows, Law.unrestricted(model), None, 0))
        if not converged:
            rows = outer_polytope(model, limits, rows, centred.symmetric)
        volume = polytopes.volume(rows.around(rows.inner_point())) * model.unit_volume
    except NoInterior:
        raise NoSetError("state: the maximal set has no interior: the viability iterates shrink to nothing") from None
    return KernelBound(rows, maximal.volume if maximal else volume, maximal)
