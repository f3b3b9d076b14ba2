"""For one node: the upper bound on the maximal set, and that set itself where the viability kernel converges."""

from __future__ import annotations

from dataclasses import dataclass, replace

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.methods.polytope.by_cutting import as_halfspaces
from pwse_refine.methods.polytope.by_slices import by_slices
from pwse_refine.methods.polytope.maximal import maximal_polytopes
from pwse_refine.methods.polytope.posed import PolytopeProblem, mean_volume
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.prepare.bounds import KernelBound
from pwse_refine.prepare.centring import Centred
from pwse_refine.prepare.kernel.bound import outer_polytope, unstable_cuts
from pwse_refine.prepare.kernel.iterates import iterated, needing_an_interior
from pwse_refine.prepare.kernel.thinning import thinned
from pwse_refine.problem.problem import Problem

_NEARLY_MAXIMAL = 0.98  # of the maximal set's volume


@dataclass(frozen=True)
class Effort:
    work: float  # of the explicit iteration
    share: float  # of the most work that `outer_polytope` does after it ...
    share_if_thinned: float  # ... or in its place
    facets: int = 500


FIRST_EFFORT = Effort(2_500, 0.25, 0.1)
FULL_EFFORT = Effort(25_000, 1.0, 1.0)


def first_bound(problem: Problem, centred: Centred, facets: int) -> KernelBound:
    """A quick bound, good enough to seed partitions from."""
    with needing_an_interior():
        posed = PolytopeProblem.of(problem, centred)
        rows, converged = bounding_rows(posed, FIRST_EFFORT)
        first = _measured(posed, rows, converged, facets)
        if thinned(problem, centred.model) or (first.maximal is not None and first.maximal.proved):
            return first
        return _with_sliced(first, by_slices(problem, centred, rows, facets))


def final_bound(problem: Problem, centred: Centred, facets: int, first: KernelBound) -> KernelBound:
    with needing_an_interior():
        posed = PolytopeProblem.of(problem, centred)
        # Iterates can have more facets than their limit has.
        effort = replace(FULL_EFFORT, facets=max(FULL_EFFORT.facets, facets * 3 // 2))
        rows, converged = bounding_rows(posed, effort, first.rows)
        return _with_sliced(_measured(posed, rows, converged, facets), first.sliced)


def bounding_rows(posed: PolytopeProblem, effort: Effort, known: Halfspaces | None = None) -> tuple[Halfspaces, bool]:
    """A polytope that holds the maximal set, and whether it is that set. `known` is an earlier one."""
    limits = posed.limits[0].irredundant()
    if model := thinned(posed.problem, posed.model):
        start = limits if known is None else known
        return outer_polytope(model, start, symmetric=False, effort=effort.share_if_thinned) & limits, False
    (rows,), converged = iterated(posed.plant, [limits], effort.facets, effort.work)
    if converged:
        return rows, True
    if len(posed.problem.kept_bounded.h):  # those limits are so wide that a slow mode takes very long to reach them
        rows &= as_halfspaces(unstable_cuts(posed.model)[1:])
    if known is not None:
        rows &= known
    return outer_polytope(posed.model, rows, posed.symmetric, effort.share), False


def _with_sliced(bound: KernelBound, sliced: VerifiedSet | None) -> KernelBound:
    """A proved polytope that all but fills the maximal set is worth more than that set without a proof."""
    maximal = bound.maximal
    if sliced and sliced.proved and maximal and not maximal.proved and sliced.volume > _NEARLY_MAXIMAL * maximal.volume:
        maximal = None
    return replace(bound, maximal=maximal, sliced=sliced)


def _measured(posed: PolytopeProblem, rows: Halfspaces, converged: bool, facets: int) -> KernelBound:
    maximal = maximal_polytopes(posed, [rows], facets, FULL_EFFORT.work) if converged else None
    return KernelBound(rows, mean_volume(posed.plant, [rows]), converged, maximal)
