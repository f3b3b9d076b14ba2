"""Which of two safe forms of a problem a given set is checked for, and filtered in."""

from __future__ import annotations

from contextlib import suppress

from pwse_refine.certify.routes import BREAKDOWNS
from pwse_refine.errors import InputError
from pwse_refine.problem.problem import Problem
from pwse_refine.sets.base import ConvexSet

_ROUNDING = 1e-9  # of the room between the centre and a limit


def posed_for(problem: Problem, safe: ConvexSet) -> Problem:
    """A run keeps the limits between the samples in the way that suits its search, which cuts off a few safe states.

    A set from elsewhere may hold those. It then gets the form that cuts off least. Either form implies the claim.
    """
    if not problem.between_samples or safe.n != problem.n or len(safe.nodes) != problem.graph.count:
        return problem
    with suppress(*BREAKDOWNS, InputError):
        if not all(map(_is_within_limits, problem.at_nodes, safe.nodes)):
            return problem.posed_again(is_precise=True) or problem
    return problem


def _is_within_limits(problem: Problem, safe: ConvexSet) -> bool:
    H = problem.state.H
    if not len(H):
        return True
    reach = safe.support(H) - H @ safe.center
    return bool((reach <= (problem.state.h - H @ safe.center) * (1 + _ROUNDING)).all())
