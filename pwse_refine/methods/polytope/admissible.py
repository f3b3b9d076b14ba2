"""Invariant polytopes from the inside, for one node: maximal admissible sets of linear gains, then backward steps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.methods.polytope.posed import InvariantPolytopes, PolytopeProblem
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.prepare.gains import Feedback
from pwse_refine.prepare.kernel.admissible import AdmissibleRows, LinearLoop, RowRule
from pwse_refine.prepare.kernel.iterates import Law, lies_in, predecessor

_ROUNDING = 1e-9
_EMPTY_ROW = 1e-12
_SPARE_ROWS = 50


def admissible_set(
    posed: PolytopeProblem, feedback: Feedback, most_facets: int, inward: float = 0.0, overshoot: float = 1.5
) -> tuple[InvariantPolytopes, int]:
    """The states from which the feedback never breaks a limit, and the number of steps that determine them.

    With several modes most of that set's rows barely cut, and their number explodes. So each new row may be moved
    `inward`, by that share of what the slowest mode decays in a step. That gives an invariant part of the set.
    Until the redundant rows are removed, there may be `overshoot` times as many as the budget.
    """
    loop = _closed_loop(posed, feedback)
    tightening = 1 + inward * max(0.0, 1 - loop.radius)
    rule = RowRule(overshoot * most_facets + _SPARE_ROWS, tightening=tightening, symmetric=posed.symmetric)
    admissible = AdmissibleRows(loop, rule)
    F = admissible.facets
    rows = Halfspaces(F, 1 + F @ feedback.centre).irredundant(most_facets)
    law = feedback.law(np.zeros((0, posed.plant.m)))
    return InvariantPolytopes.measured(posed.plant, [rows], [law]), admissible.depth


def volume_in_constant_modes(
    posed: PolytopeProblem, feedback: Feedback, steps: int = 30, directions: int = 2**11
) -> float:
    """Of the states that keep the limits for a while if the mode never changes, in the model's units.

    It bounds the admissible set's.
    """
    loop = _closed_loop(posed, feedback)
    rows = [np.tile(loop.limits, (len(loop.steps), 1, 1))]
    for _ in range(steps):
        rows.append(rows[-1] @ loop.steps)
    return polytopes.volume(np.reshape(rows, (-1, posed.plant.n)), directions)


def _closed_loop(posed: PolytopeProblem, feedback: Feedback) -> LinearLoop:
    """Seen from the feedback's centre."""
    model = posed.model
    (limits,) = posed.limits
    rows = Halfspaces(limits.H, limits.h - limits.H @ feedback.centre)
    for group in model.uncertainty.groups:
        gain = feedback.gains[group[0]]
        trim = feedback.trim[group[0]]
        rows &= Halfspaces(model.J + model.G @ gain, model.g[group[0]] - model.G @ trim - model.J @ feedback.centre)
    rows = rows[np.linalg.norm(rows.H, axis=1) > _EMPTY_ROW]
    if rows.h.min() <= _ROUNDING:
        raise NumericalError("the centre is on a limit")
    uncertainty = model.moved(feedback.centre, feedback.trim).uncertainty
    F = np.unique(rows.H / rows.h[:, None], axis=0)
    loop = LinearLoop(model.A + model.B @ feedback.gains, uncertainty.support, F)
    if loop.radius > 1 + _ROUNDING:
        raise NumericalError("the gain does not stabilise")
    return loop


@dataclass(frozen=True)
class BackwardTuning:
    most_steps: int = 200
    most_work: int = 20  # facets, summed over the steps, in budgets
    converged: float = 1e-6  # no facet has moved further
    settling_steps: int = 4  # the search ends if this many steps multiply the volume ...
    settled_gain: float = 1.0005  # ... by less than this
    # In many states, freeing an input multiplies the facets by three or more, and takes long to show it.
    facet_growth: int = 3
    hopeless_overshoot: float = 1.5
    always_tried: int = 100  # rows


_TUNING = BackwardTuning()


def stepped_back(
    posed: PolytopeProblem, start: InvariantPolytopes, most_facets: int, tuning: BackwardTuning = _TUNING
) -> list[InvariantPolytopes]:
    """Ever larger polytopes `X ∩ Pre(S)`, while the facets allow.

    Where freeing all inputs at once gives too many facets, one input is freed and the gain keeps the rest.
    """
    model = posed.model
    laws = [Law.unrestricted(model)]
    if model.m > 1:
        laws += [Law(start.laws[0].trim, start.laws[0].gains, axis[None]) for axis in np.eye(model.m)]
    grown: list[InvariantPolytopes] = []
    for law in laws:
        chain, has_settled = _steps_back(posed, start.rows[0], law, most_facets, tuning)
        grown += chain
        if has_settled and law is laws[0]:  # no other law can do better
            break
        if grown and (model.n <= 3 or not posed.has_few_states):  # nothing to gain, or too slow
            break
    return grown


def _steps_back(
    posed: PolytopeProblem, target: Halfspaces, law: Law, most_facets: int, tuning: BackwardTuning
) -> tuple[list[InvariantPolytopes], bool]:
    """Under one law; and whether more steps would gain nothing."""
    chain: list[InvariantPolytopes] = []
    work = 0
    while len(chain) < tuning.most_steps and not _is_hopeless(posed, target, law, most_facets, tuning):
        try:
            rows = predecessor(posed.model, target, posed.limits[0], most_facets, law)
        except NumericalError:
            break
        chain.append(InvariantPolytopes.measured(posed.plant, [rows], [law], target))
        work += len(rows)
        if work > tuning.most_work * most_facets:
            break
        if lies_in(rows, target, tuning.converged) or _has_settled(chain, tuning):
            return chain, True
        target = rows
    return chain, False


def _is_hopeless(
    posed: PolytopeProblem, target: Halfspaces, law: Law, most_facets: int, tuning: BackwardTuning
) -> bool:
    rows = len(target) * len(posed.model.uncertainty.groups[0])
    if posed.has_few_states or rows <= tuning.always_tried:
        return False
    return bool(rows * tuning.facet_growth ** len(law.directions) > tuning.hopeless_overshoot * most_facets)


def _has_settled(chain: list[InvariantPolytopes], tuning: BackwardTuning) -> bool:
    steps = tuning.settling_steps
    return len(chain) > steps and chain[-1].volume < tuning.settled_gain * chain[-1 - steps].volume
