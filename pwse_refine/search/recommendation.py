"""The set to take. The choice uses no clock, so it is the same in every process that opens the run."""

from __future__ import annotations

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.check.problem.disturbances import corners
from pwse_refine.errors import NumericalError
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.uncertainty import spread_of
from pwse_refine.search.state import State
from pwse_refine.sets.tables import count_numbers

_FOR_SPEED = 0.98  # a set with a quicker filter is taken if it has this share of the largest
_LARGER = 1.001  # volumes that are closer than this differ only by their sampling


def recommended_kind(state: State, among: list[str] | None = None) -> str | None:
    kinds = sorted(state.sets if among is None else among, key=lambda kind: state.method(kind).filter_rank)
    if not kinds:
        return None
    kinds = [kind for kind in kinds if state.sets[kind].proved] or kinds
    if not _can_filter_on_curved_sets(state.problem):
        kinds = [kind for kind in kinds if state.method(kind).takes_many_corners] or kinds
    if state.maximal_kind in kinds:
        return state.maximal_kind
    largest = max(state.sets[kind].volume for kind in kinds)
    nearly_largest = {kind: state.sets[kind] for kind in kinds if state.sets[kind].volume >= _FOR_SPEED * largest}
    return _unbeaten(nearly_largest)[0]


def _unbeaten(sets: dict[str, VerifiedSet]) -> list[str]:
    """The kinds for which no other has both more volume and fewer numbers."""
    sizes = {kind: count_numbers(kept.table()) for kind, kept in sets.items()}

    def beats(one: str, other: str) -> bool:
        return sets[one].volume > _LARGER * sets[other].volume and sizes[one] < sizes[other]

    return [kind for kind in sets if not any(beats(other, kind) for other in sets)]


def _can_filter_on_curved_sets(problem: Problem) -> bool:
    """On those the filter tries each corner of a disturbance that it does not see."""
    plant = problem.open_loop
    if plant.m and not plant.disturbance.measured:
        try:
            corners(spread_of(plant.disturbance)[0])
        except NumericalError:
            return False
    return True
