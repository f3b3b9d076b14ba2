"""Limits on the state alone that imply those which tie the input to it. A piecewise set then needs no more dimensions.

In an invariant set, the next state keeps each limit `r x <= b`. So for any share `s >= 0`, the tied limit
`P (x, u) <= h` follows from `(P - s r step) (x, u) <= h - s b`. What is left of the input is taken at its worst.
"""

from dataclasses import replace

import numpy as np

from ..arithmetic import Array, Enclosure, product, rational, rounded, rounded_up
from ..claim import Goal, loop_goal
from ..errors import require
from ..problem import AnyProblem, Limits, Mode, PosedProblem, no_limits, support, variable_ends
from ..tables import Entries


def by_untying(goal: Goal, witnesses: Entries) -> list[Goal]:
    return [loop_goal(without_ties(goal.problem, witnesses), goal.only_set())]


def without_ties(problem: AnyProblem, witnesses: Entries) -> AnyProblem:
    """For each mode and tied limit, the witnesses name one of the `limits` on the state, and its share."""
    n = problem.n
    shape = len(problem.system.modes), len(problem.joint.h)
    ends = np.hstack([variable_ends(problem.state), variable_ends(problem.input)])
    all_shares = witnesses.floats("shares", *shape)
    require(np.isfinite(ends).all() and (all_shares >= 0).all(), "untying needs bounds, and no negative share")
    ends = rational(ends)
    state = problem.state
    limits = witnesses.indices("limits", len(state.h), *shape)
    for mode, chosen, shares in zip(problem.system.modes, limits, all_shares, strict=True):
        ahead, room = next_limits(problem, mode)
        rows = Enclosure.of(problem.joint.exact_H) - ahead[chosen] * shares[:, None]
        H = rounded(rows.mid[:, :n])
        rest = rows - np.pad(H, ((0, 0), (0, problem.m)))
        worst = np.maximum(rest.mid * ends[0], rest.mid * ends[1]).sum(axis=1)
        doubt = product(rest.rad, np.abs(ends).max(axis=0))
        h = rational(problem.joint.h) - rational(shares) * room[chosen] - worst - doubt
        implying = Limits(H, -rounded(rounded_up(-h)), problem.joint.labels, state.names)
        state &= implying.without_empty_rows("shares: with these, nothing satisfies")
    system = replace(problem.system, state=state, joint=no_limits(problem.joint.names))
    return problem.derived(system, center=problem.center)


def next_limits(problem: PosedProblem, mode: Mode) -> tuple[Enclosure, Array]:
    """What the limits on the next state ask of (x, u). An input serves the worst of the w that it does not see."""
    pairs = problem.n + problem.m
    ahead = problem.state.exact_H @ mode.step
    summands = problem.disturbance.summands
    on_w = ahead.mid[:, pairs + 1 :]
    by_w = -support(summands, -on_w) if problem.disturbance.measured else support(summands, on_w)
    doubt = ahead.rad[:, pairs] + product(ahead.rad[:, pairs + 1 :], np.abs(summands).max(axis=1).sum(axis=0))
    return ahead[:, :pairs], rational(problem.state.h) - (ahead.mid[:, pairs] + by_w - doubt)
