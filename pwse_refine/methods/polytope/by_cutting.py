"""Invariant polytopes that need no gain, with a slack that is chosen to fill the budget of facets."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.errors import NumericalError
from pwse_refine.methods.polytope.exporting import largest_verified
from pwse_refine.methods.polytope.posed import InvariantPolytopes, PolytopeProblem
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.prepare.kernel.cutting import CutDown, Cutting, Ending, cut_down


@dataclass(frozen=True)
class SlackTuning:
    most_attempts: int = 12
    slacks_in_a_step: float = 8  # the first slack is the plant's relative step over this, ...
    largest_first_slack: float = 0.1  # ... or this
    least_slack: float = 2e-6
    work_of_a_facet: float = 1.2e6  # of the budget, ...
    fewest_paid_facets: int = 200  # ... which counts as this many at least
    spare_facets: int = 100  # an attempt may pass through twice the budget, and this many more
    aim: float = 0.95  # of the budget
    full: float = 0.85
    settled: float = 3e-4  # the change in volume from one slack to the next
    # Factors on the slack.
    after_loss: float = 0.25
    after_overflow: float = 2.0
    least_factor: float = 0.15


_TUNING = SlackTuning()


def by_cutting(
    posed: PolytopeProblem, facets: int, enough: float = np.inf, to_rest: Array | None = None
) -> VerifiedSet | None:
    """Up to five states, where something can contract. It stops early at a volume of `enough`.

    For `to_rest`, see `Cutting`.
    """
    holds_origin = all(limits.h.min() > 0 for limits in posed.limits)
    if not (posed.has_few_states and facets > posed.plant.n and posed.margin and holds_origin):
        return None
    return largest_verified(posed, _cut_with_slack(posed, facets, enough, to_rest))


def _cut_with_slack(
    posed: PolytopeProblem, facets: int, enough: float, to_rest: Array | None, tuning: SlackTuning = _TUNING
) -> list[InvariantPolytopes]:
    """Those that closed within the budget. The slacks that were too small and too large bracket the next one."""
    plant = posed.plant.tightened(posed.margin)
    limits = [rows.around(np.zeros(plant.n)) / (1 - posed.margin) for rows in posed.limits]
    slack = min(tuning.largest_first_slack, posed.step / tuning.slacks_in_a_step)
    too_small = 0.0
    too_large = 1.0
    closed: list[InvariantPolytopes] = []
    all_work = tuning.work_of_a_facet * max(facets, tuning.fewest_paid_facets)
    work_left = all_work
    for _ in range(tuning.most_attempts):
        cutting = Cutting(1.0, 1 - slack, posed.symmetric, 2 * facets + tuning.spare_facets, to_rest)
        try:
            cut = cut_down(plant, limits, cutting, max(work_left, all_work / 2))
            fits = cut.ending is Ending.CLOSED and cut.facets <= facets
            if fits:
                closed.append(InvariantPolytopes.measured(plant, list(map(as_halfspaces, cut.F))))
        except NumericalError:
            break
        work_left -= cut.work
        if cut.facets > facets and cut.ending is not Ending.LOST:
            too_small = slack
        else:
            too_large = slack
        wanted = slack * _slack_factor(cut, plant.n, facets, tuning)
        is_spent = work_left < (cut.work if closed else -all_work)
        is_settled = len(closed) > 1 and abs(closed[-1].volume / closed[-2].volume - 1) < tuning.settled
        is_full = fits and cut.facets > tuning.full * facets
        has_enough = bool(closed) and closed[-1].volume >= enough
        if is_spent or is_settled or is_full or has_enough or wanted < tuning.least_slack:
            break
        slack = wanted if too_small < wanted < too_large else float(np.sqrt(too_small * too_large))
    return closed


def _slack_factor(cut: CutDown, n: int, facets: int, tuning: SlackTuning) -> float:
    """Facets grow as the slack to the power `-(n - 1) / 2`."""
    if cut.ending is Ending.LOST:
        return tuning.after_loss
    if cut.ending is Ending.OVER_BUDGET:
        return tuning.after_overflow
    return max(tuning.least_factor, float((cut.facets / facets / tuning.aim) ** (2 / max(1, n - 1))))


def as_halfspaces(F: Array) -> Halfspaces:
    return Halfspaces(F, np.ones(len(F))).normalised()
