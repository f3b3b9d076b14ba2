"""A problem that asks no more than the stated one, so that its maximal set gives an upper bound.

The problem that sets are proved for asks for more. Its norms are polytopes, its modes may cover mixtures, and its
limits and its disturbance pay for the time between samples.
"""

from __future__ import annotations

from dataclasses import replace

from pwse_refine.problem.problem import Problem
from pwse_refine.problem.sampling import added_columns
from pwse_refine.problem.switching import NodeLimits


def asks_for_more(problem: Problem) -> bool:
    at_nodes = [limits for own in problem.node_limits for limits in vars(own).values()]
    every = [problem.state, problem.input, problem.joint, problem.disturbance.limits, *at_nodes]
    return problem.real_modes is not None or any(limits.outer is not None for limits in every)


def relaxed(problem: Problem) -> Problem:
    """With only the plants that can occur, the user's own disturbances, and the limits as they hold at the samples."""
    if not asks_for_more(problem):
        return problem
    is_users = ~added_columns(problem.disturbance.limits)
    modes = tuple(mode.disturbed(is_users) for mode in problem.system.modes[: problem.real_modes])
    limits = {name: getattr(problem, name).relaxed() for name in ("state", "input", "joint")}
    system = replace(problem.system, modes=modes, **limits)
    found = problem.derived(system, center=problem.center, disturbance=problem.disturbance.limits.relaxed())
    found.real_modes = None
    found.node_limits = tuple(
        NodeLimits(own.state.relaxed(), own.input.relaxed(), own.joint.relaxed()) for own in problem.node_limits
    )
    return found
