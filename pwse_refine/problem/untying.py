"""Limits on the state alone that imply those which tie the input to it. A piecewise set then needs no more dimensions.

In an invariant set, the next state keeps each limit `r x <= b`. So for any share `s >= 0`, the tied limit
`P (x, u) <= h` follows from `(P - s r step) (x, u) <= h - s b`. A good share cancels most of the input, and the rest is
taken at its worst. That suits the rows for the time between samples, which lie between a limit and its next value.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.exact.enclosures import Enclosure
from pwse_refine.numerics.exact.rationals import product, rational, rounded, rounded_up
from pwse_refine.problem.disturbances import support
from pwse_refine.problem.ends import variable_ends
from pwse_refine.problem.limits import Limits
from pwse_refine.problem.loops import no_limits
from pwse_refine.problem.modes import Mode
from pwse_refine.problem.problem import Problem

_SHARES = np.arange(64) / 64
_DIGITS = 9  # that count in a choice, so that the last bits of a sum decide nothing
_WORTH = 0.05  # of the room: what a share of 1 must gain, since it cuts off fast states


def untied(problem: Problem) -> Problem | None:
    """A set that is invariant for it is invariant for the problem. None unless every variable has bounds."""
    ends = np.hstack([variable_ends(problem.state), variable_ends(problem.input)])
    if not (len(problem.joint.h) and len(problem.state.h) and np.isfinite(ends).all()):
        return None
    state = problem.state
    for mode in problem.system.modes:
        state &= _implying(problem, mode, rational(ends))
    system = replace(problem.system, state=state, joint=no_limits(problem.joint.names))
    return problem.derived(system, center=problem.center)


def _implying(problem: Problem, mode: Mode, ends: Array) -> Limits:
    n = problem.n
    pairs = n + problem.m
    ahead = problem.state.exact_H @ mode.step
    room = rational(problem.state.h) - _least_added(problem, ahead[:, pairs:])
    chosen, shares = _choices(problem.joint, rounded(ahead.mid[:, :pairs]), rounded(room), rounded(ends), n)
    rows = Enclosure.of(problem.joint.exact_H) - ahead[chosen, :pairs] * shares[:, None]
    H = rounded(rows.mid[:, :n])
    rest = rows - np.pad(H, ((0, 0), (0, problem.m)))
    worst = np.maximum(rest.mid * ends[0], rest.mid * ends[1]).sum(axis=1) + product(rest.rad, np.abs(ends).max(axis=0))
    h = rational(problem.joint.h) - rational(shares) * room[chosen] - worst
    limits = Limits(H, -rounded(rounded_up(-h)), problem.joint.labels, problem.state.names)
    return limits[np.asarray(H.any(axis=1) | (limits.h < 0))]


def _least_added(problem: Problem, constants: Enclosure) -> Array:
    """By the offset and by the disturbance. One input serves every w that it does not see, and so the worst."""
    summands = problem.disturbance.summands
    on_w = constants.mid[:, 1:]
    by_w = -support(summands, -on_w) if problem.disturbance.measured else support(summands, on_w)
    doubt = constants.rad[:, 0] + product(constants.rad[:, 1:], np.abs(summands).max(axis=1).sum(axis=0))
    return np.asarray(constants.mid[:, 0] + by_w - doubt)


def _choices(joint: Limits, ahead: Array, room: Array, ends: Array, n: int) -> tuple[Array, Array]:
    """For each tied limit, the limit whose next value is most like it, and the share that leaves most room at rest."""
    middle = ends.mean(axis=0)
    halves = (ends[1] - ends[0]) / 2
    likeness = unit(joint.H * halves) @ unit(ahead * halves).T
    chosen = likeness.round(_DIGITS).argmax(axis=1)
    rows = joint.H[:, None] - _SHARES[:, None] * ahead[chosen, None]
    left = joint.h[:, None] - _SHARES * room[chosen, None] - rows @ middle - np.abs(rows[..., n:]) @ halves[n:]
    rooms = left / (1 - _SHARES) - _WORTH * np.abs(left[:, :1]) * _SHARES
    return chosen, _SHARES[rooms.astype(np.float32).argmax(axis=1)]
