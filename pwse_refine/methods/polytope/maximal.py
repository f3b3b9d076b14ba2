"""The maximal sets as proved polytopes, where the viability iteration converges."""

from __future__ import annotations

from contextlib import suppress

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.check.errors import Rejection
from pwse_refine.errors import NumericalError
from pwse_refine.methods.polytope.exporting import largest_verified, verified_polytopes
from pwse_refine.methods.polytope.on_a_limit import on_a_limit
from pwse_refine.methods.polytope.posed import InvariantPolytopes, PolytopeProblem
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.prepare.kernel.iterates import Law, iterated

_COSTLY_MARGIN = 1e-5  # a narrow set far from the origin needs more than this against rounding
_SPARE_FACETS = 500  # with a margin, an iterate may have twice the maximal set's facets, and this many more


def maximal_polytopes(posed: PolytopeProblem, rows: list[Halfspaces], facets: int, work: float) -> VerifiedSet | None:
    """`rows` are the kernel. It has no slack, so it is found again with a margin.

    Only where that fails, and only at one node, is it taken as it is.
    """
    kernel = InvariantPolytopes.of(posed.plant, rows)
    if kernel.facets > facets:
        return None
    if posed.margin > _COSTLY_MARGIN and (kept := largest_verified(posed, [kernel], strict=True)):
        return kept
    if posed.margin:
        with suppress(Rejection, NumericalError):
            return with_margin(posed, facets, 2 * kernel.facets + _SPARE_FACETS, work)
    if not posed.problem.is_plain:
        return None
    return on_a_limit(posed, rows[0], facets) or largest_verified(posed, [kernel])


def with_margin(
    posed: PolytopeProblem, facets: int, most_facets: int, work: float, laws: list[Law] | None = None
) -> VerifiedSet | None:
    """The largest sets that contract by the margin under the laws, if the iteration gets there within the budget."""
    tight = posed.tightened(posed.margin)
    limits = [rows.irredundant() for rows in tight.limits]
    rows, converged = iterated(tight.plant, limits, most_facets, work, laws=laws)
    kernel = InvariantPolytopes.of(posed.plant, rows, laws)
    return verified_polytopes(posed, kernel, strict=True) if converged and kernel.facets <= facets else None
