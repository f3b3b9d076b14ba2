"""The set to take. The choice uses no clock, so it is the same in every process that opens the run."""

from __future__ import annotations

from pwse_refine.errors import NumericalError
from pwse_refine.kinds import kind_named
from pwse_refine.search.state import State
from pwse_refine.systems.disturbances import corners
from pwse_refine.systems.problem import Problem

_FOR_A_PROOF = 0.95  # a proved set is taken if it has this share of the largest
_FOR_SPEED = 0.98  # and then a quicker one, if it has this share of that


def recommended_kind(state: State, among: list[str] | None = None) -> str | None:
    kinds = sorted(state.sets if among is None else among, key=lambda kind: kind_named(kind).filter_rank)
    if not kinds:
        return None
    if not _can_filter_on_curved_sets(state.problem):
        kinds = [kind for kind in kinds if kind_named(kind).takes_many_corners] or kinds
    kinds = [kind for kind in _nearly_largest(state, kinds, _FOR_A_PROOF) if state.sets[kind].proved] or kinds
    return _nearly_largest(state, kinds, _FOR_SPEED)[0]


def _nearly_largest(state: State, kinds: list[str], share: float) -> list[str]:
    largest = max(state.sets[kind].volume for kind in kinds)
    return [kind for kind in kinds if state.sets[kind].volume >= share * largest]


def _can_filter_on_curved_sets(problem: Problem) -> bool:
    """On those the filter tries each corner of a disturbance that it does not see."""
    plant = problem.open_loop
    if plant.m and not plant.disturbance.measured:
        try:
            corners(plant.disturbance.spread[0])
        except NumericalError:
            return False
    return True
