"""The upper bound on the maximal set, and that set itself where the viability kernel converges."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np

from pwse_refine.certify.verdict import Rejection
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.errors import NoSetError, NumericalError
from pwse_refine.methods.polytope.admissible import InvariantPolytope
from pwse_refine.methods.polytope.by_slices import by_slices
from pwse_refine.methods.polytope.exporting import polytope_margin, verified_polytope
from pwse_refine.methods.polytope.on_a_limit import on_a_limit
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.numerics.geometry.halfspaces import Halfspaces, NoInterior
from pwse_refine.prepare.bounds import KernelBound
from pwse_refine.prepare.centring import Centred
from pwse_refine.prepare.kernel.bound import outer_polytope, unstable_cuts
from pwse_refine.prepare.kernel.iterates import Law, viability_kernel
from pwse_refine.prepare.kernel.thinning import thinned
from pwse_refine.problem.model import Model
from pwse_refine.problem.problem import Problem

_COSTLY_MARGIN = 1e-5  # a narrow set far from the origin needs more than this against rounding


@dataclass(frozen=True)
class Effort:
    work: int  # of the explicit iteration
    share: float  # of the most work that `outer_polytope` does after it ...
    share_if_thinned: float  # ... or in its place
    facets: int = 500


FIRST_EFFORT = Effort(2_500, 0.25, 0.1)
FULL_EFFORT = Effort(25_000, 1.0, 1.0)


def first_bound(problem: Problem, centred: Centred, facets: int) -> KernelBound:
    """A quick bound, good enough to seed partitions from."""
    with _explaining():
        rows, converged = bounding_rows(problem, centred, FIRST_EFFORT)
        first = _measured(problem, centred, rows, converged, facets)
        if thinned(problem, centred.model) or (first.maximal is not None and first.maximal.proved):
            return first
        return _with_sliced(first, by_slices(problem, centred, rows, facets))


def final_bound(problem: Problem, centred: Centred, facets: int, first: KernelBound) -> KernelBound:
    with _explaining():
        # Iterates can have more facets than their limit has.
        effort = replace(FULL_EFFORT, facets=max(FULL_EFFORT.facets, facets * 3 // 2))
        rows, converged = bounding_rows(problem, centred, effort, first.rows)
        return _with_sliced(_measured(problem, centred, rows, converged, facets), first.sliced)


def bounding_rows(
    problem: Problem, centred: Centred, effort: Effort, known: Halfspaces | None = None
) -> tuple[Halfspaces, bool]:
    """A polytope that holds the maximal set, and whether it is that set. `known` is an earlier one."""
    limits = centred.limits.irredundant()
    if model := thinned(problem, centred.model):
        start = limits if known is None else known
        return outer_polytope(model, start, symmetric=False, effort=effort.share_if_thinned) & limits, False
    rows, converged = viability_kernel(centred.model, limits, effort.facets, effort.work)
    if converged:
        return rows, True
    if len(problem.kept_bounded.h):  # those limits are so wide that a slow mode takes very long to reach them
        cuts = unstable_cuts(centred.model)[1:]
        rows &= Halfspaces(cuts, np.ones(len(cuts))).normalised()
    return outer_polytope(
        centred.model, rows if known is None else rows & known, centred.symmetric, effort.share
    ), False


def volume_of(rows: Halfspaces, model: Model) -> float:
    """In the user's units."""
    return polytopes.volume(rows.around(rows.inner_point())) * model.unit_volume


def _with_sliced(bound: KernelBound, sliced: VerifiedSet | None) -> KernelBound:
    """A proved polytope that all but fills the maximal set is worth more than that set without a proof."""
    maximal = bound.maximal
    if sliced and sliced.proved and maximal and not maximal.proved and sliced.volume > 0.98 * maximal.volume:
        maximal = None
    return replace(bound, maximal=maximal, sliced=sliced)


def _measured(problem: Problem, centred: Centred, rows: Halfspaces, converged: bool, facets: int) -> KernelBound:
    maximal = _maximal(problem, centred, rows, facets) if converged and len(rows) <= facets else None
    return KernelBound(rows, volume_of(rows, centred.model), converged, maximal)


def _maximal(problem: Problem, centred: Centred, rows: Halfspaces, facets: int) -> VerifiedSet | None:
    """The kernel has no slack, so it is found again with a margin. Only where that fails is it taken as it is."""
    model = centred.model
    law = Law.unrestricted(centred.model)
    if polytope_margin(centred) > _COSTLY_MARGIN:
        with suppress(Rejection, NumericalError):
            return verified_polytope(problem, centred, InvariantPolytope(rows, law, None, 0), strict=True)
    with suppress(Rejection, NumericalError):
        if margin := polytope_margin(centred):
            limits = Halfspaces(centred.limits.H, centred.limits.h * (1 - margin)).irredundant()
            tight, converged = viability_kernel(model.tightened(margin), limits, 2 * len(rows) + 500, FULL_EFFORT.work)
            if converged and len(tight) <= facets:
                return verified_polytope(problem, centred, InvariantPolytope(tight, law, None, 0), strict=True)
            return None
    if kept := on_a_limit(problem, centred, rows, facets):
        return kept
    with suppress(Rejection):
        return verified_polytope(problem, centred, InvariantPolytope(rows, law, None, 0), strict=False)
    return None


@contextmanager
def _explaining() -> Iterator[None]:
    try:
        yield
    except NoInterior:
        raise NoSetError("state: the maximal set has no interior: the viability iterates shrink to nothing") from None
