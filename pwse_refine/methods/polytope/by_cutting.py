"""Invariant polytopes that need no gain, with a slack that is chosen to fill the budget of facets."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pwse_refine.certify.verdict import Rejection
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.errors import NumericalError
from pwse_refine.methods.polytope.admissible import InvariantPolytope
from pwse_refine.methods.polytope.exporting import polytope_margin, verified_polytope
from pwse_refine.methods.polytope.on_a_limit import on_a_limit
from pwse_refine.methods.polytope.slack import Attempt, fill_budget
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.prepare.centring import Centred
from pwse_refine.prepare.kernel.cutting import cut_down
from pwse_refine.prepare.kernel.iterates import Law, viability_kernel
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.step_factor import relative_step

_FEW_FACETS = 120  # a proof in rationals is made only for small polytopes


def by_cutting(problem: Problem, centred: Centred, facets: int) -> VerifiedSet | None:
    """Up to five states, where something can contract."""
    margin = polytope_margin(centred)
    if problem.n > polytopes.MOST_HULL_STATES or facets <= problem.n or not margin:
        return None
    return largest_verified(problem, centred, cut_with_slack(centred, facets, margin))


def by_hastening(problem: Problem, centred: Centred, facets: int) -> VerifiedSet | None:
    """Up to five states. It needs no contraction, but is slow above three."""
    possible = problem.n <= polytopes.MOST_HULL_STATES and facets > problem.n
    found = _with_longer_steps(centred, facets) if possible else {}
    kept = _proved_on_a_limit(problem, centred, found, facets)
    if kept is None and possible and not centred.resting and facets > _FEW_FACETS:
        kept = _proved_on_a_limit(problem, centred, _with_longer_steps(centred, _FEW_FACETS), facets)
    return kept or largest_verified(problem, centred, list(found.values()))


def _proved_on_a_limit(
    problem: Problem, centred: Centred, by_step_factor: dict[float, InvariantPolytope], facets: int
) -> VerifiedSet | None:
    attempts = (
        on_a_limit(problem, centred, by_step_factor[step_factor].rows, facets, step_factor)
        for step_factor in sorted(by_step_factor)[:2]
    )
    return next(filter(None, attempts), None)


def largest_verified(problem: Problem, centred: Centred, found: list[InvariantPolytope]) -> VerifiedSet | None:
    for polytope in sorted(found, key=lambda polytope: -polytope.volume):
        with suppress(Rejection, NumericalError):
            return verified_polytope(problem, centred, polytope, strict=False)
    return None


def cut_with_slack(
    centred: Centred, facets: int, margin: float, to_rest: Array | None = None, enough: float = np.inf
) -> list[InvariantPolytope]:
    """For `to_rest`, see `cut_down`. It stops early at a volume of `enough`."""
    n = centred.model.n
    model = centred.model.tightened(margin)
    limits = centred.limits.around(np.zeros(n)) / (1 - margin)

    def attempt(slack: float, most_facets: int, most_work: float) -> Attempt[InvariantPolytope]:
        cut = cut_down(model, limits, 1.0, 1 - slack, centred.symmetric, most_facets, most_work, to_rest)
        found = None
        if cut.closed and len(cut.F) <= facets:
            rows = Halfspaces(cut.F, np.ones(len(cut.F))).normalised()
            found = InvariantPolytope.measured(rows, Law.unrestricted(model))
        return Attempt(len(cut.F), cut.closed, cut.lost, cut.work, found)

    return fill_budget(attempt, n, relative_step(model), facets, enough=enough)


def _with_longer_steps(centred: Centred, facets: int) -> dict[float, InvariantPolytope]:
    """By their step factor.

    Where nothing contracts, longer steps are the slack: the kernel of a hastened plant converges in fewer facets.
    """
    model = centred.model
    step = relative_step(centred.model)
    step_factor = max(1.0, 0.3 / max(step, 1e-12))
    too_slow = 1.0
    too_fast = np.inf
    found = {}
    for _ in range(10):
        try:
            rows, converged = viability_kernel(
                model.hastened(step_factor), centred.limits, 3 * facets // 2 + 20, 40 * facets + 5000
            )
        except NumericalError:  # such long steps leave nothing
            too_fast = step_factor
            wanted = step_factor / 3
        else:
            if converged and len(rows) <= facets:
                found[step_factor] = InvariantPolytope.measured(rows, Law.unrestricted(model))
                too_fast = step_factor
                wanted = step_factor * max(1 / 3, (len(rows) / facets) ** (1 / max(1, model.n - 1)))
            else:
                too_slow = step_factor
                wanted = 1.5 * step_factor
        if too_fast < 1.05 * too_slow or any(len(own.rows) > 0.93 * facets for own in found.values()):
            break
        step_factor = wanted if too_slow < wanted < too_fast else float(np.sqrt(too_slow * too_fast))
    return found
