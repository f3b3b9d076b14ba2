"""Invariant polytopes where nothing contracts, for one node.

Longer steps are then the slack: the viability kernel of a hastened plant converges in fewer facets.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.errors import NumericalError
from pwse_refine.methods.polytope.exporting import largest_verified
from pwse_refine.methods.polytope.on_a_limit import on_a_limit
from pwse_refine.methods.polytope.posed import InvariantPolytopes, PolytopeProblem
from pwse_refine.prepare.centring import Centred
from pwse_refine.prepare.kernel.iterates import iterated
from pwse_refine.problem.problem import Problem


@dataclass(frozen=True)
class HasteTuning:
    most_attempts: int = 10
    first_step: float = 0.3  # of the hastened plant, as a share of the set
    spare_facets: int = 20  # an iterate may have one and a half budgets, and this many more
    work: int = 5000
    work_of_a_facet: int = 40  # of the budget
    slowing: float = 3.0  # the step factor is divided by this at most, ...
    hastening: float = 1.5  # ... or multiplied by this
    settled: float = 1.05  # the ratio of a factor that is too large to one that is too small
    full: float = 0.93  # of the budget
    few_facets: int = 120  # a proof in rationals is made only for small polytopes
    proof_tries: int = 2


_TUNING = HasteTuning()


def by_hastening(problem: Problem, centred: Centred, facets: int, tuning: HasteTuning = _TUNING) -> VerifiedSet | None:
    """Up to five states. It is slow above three."""
    posed = PolytopeProblem.of(problem, centred)
    if not posed.has_few_states or facets <= problem.n:
        return None
    kernels = _with_longer_steps(posed, facets, tuning)
    kept = _proved_on_a_limit(posed, kernels, facets, tuning)
    if kept is None and not centred.resting and facets > tuning.few_facets:
        kept = _proved_on_a_limit(posed, _with_longer_steps(posed, tuning.few_facets, tuning), facets, tuning)
    return kept or largest_verified(posed, kernels.values())


def _proved_on_a_limit(
    posed: PolytopeProblem, kernels: dict[float, InvariantPolytopes], facets: int, tuning: HasteTuning
) -> VerifiedSet | None:
    for step_factor in sorted(kernels)[: tuning.proof_tries]:
        if kept := on_a_limit(posed, kernels[step_factor].rows[0], facets, step_factor):
            return kept
    return None


def _with_longer_steps(posed: PolytopeProblem, facets: int, tuning: HasteTuning) -> dict[float, InvariantPolytopes]:
    """The kernels that converged within the budget, by their step factor."""
    plant = posed.plant
    most_facets = 3 * facets // 2 + tuning.spare_facets
    most_work = tuning.work_of_a_facet * facets + tuning.work
    step_factor = max(1.0, tuning.first_step / max(posed.step, 1e-12))
    too_slow = 1.0
    too_fast = np.inf
    kernels = {}
    for _ in range(tuning.most_attempts):
        try:
            (rows,), converged = iterated(plant.hastened(step_factor), posed.limits, most_facets, most_work)
        except NumericalError:  # such long steps leave nothing
            too_fast = step_factor
            wanted = step_factor / tuning.slowing
        else:
            if converged and len(rows) <= facets:
                kernels[step_factor] = InvariantPolytopes.measured(plant, [rows])
                too_fast = step_factor
                wanted = step_factor * max(1 / tuning.slowing, (len(rows) / facets) ** (1 / max(1, plant.n - 1)))
            else:
                too_slow = step_factor
                wanted = tuning.hastening * step_factor
        is_full = any(kernel.facets > tuning.full * facets for kernel in kernels.values())
        if too_fast < tuning.settled * too_slow or is_full:
            break
        step_factor = wanted if too_slow < wanted < too_fast else float(np.sqrt(too_slow * too_fast))
    return kernels
