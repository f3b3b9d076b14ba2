"""A problem that asks no more than the stated one, so that its maximal set gives an upper bound.

The problem that sets are proved for asks for more. Its norms are polytopes, its modes may cover mixtures, and its
limits and its disturbance pay for the time between samples.
"""

from __future__ import annotations

from dataclasses import replace

from pwse_refine.check.problem.limits import NodeLimits
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.sampling import added_columns
from pwse_refine.problem.uncertainty import disturbed


def asks_for_more(problem: Problem) -> bool:
    at_nodes = [limits for at in problem.node_limits for limits in at.parts]
    every = [problem.state, problem.input, problem.joint, problem.disturbance.limits, *at_nodes]
    return problem.real_modes is not None or any(limits.outer is not None for limits in every)


def relaxed(problem: Problem) -> Problem:
    """With only the plants that can occur, the user's own disturbances, and the limits as they hold at the samples."""
    if not asks_for_more(problem):
        return problem
    is_users = ~added_columns(problem.disturbance.limits)
    modes = tuple(disturbed(mode, is_users) for mode in problem.system.modes[: problem.real_modes])
    system = replace(
        problem.system,
        modes=modes,
        state=problem.state.relaxed(),
        input=problem.input.relaxed(),
        joint=problem.joint.relaxed(),
    )
    node_limits = tuple(
        NodeLimits(at.state.relaxed(), at.input.relaxed(), at.joint.relaxed()) for at in problem.node_limits
    )
    derived = problem.derived(system, center=problem.center, disturbance=problem.disturbance.limits.relaxed())
    return derived.replaced(real_modes=None, node_limits=node_limits)
