"""Choose the shares by which the checker unties the input from the state: see `check/lemmas/untying.py`.

A good share cancels most of the input. That suits the rows for the time between samples, which lie between a limit and
its next value.
"""

from __future__ import annotations

import numpy as np

from pwse_refine.check.arithmetic.rationals import rounded
from pwse_refine.check.lemmas.untying import next_limits, without_ties
from pwse_refine.check.problem.ends import variable_ends
from pwse_refine.check.problem.limits import Limits
from pwse_refine.check.problem.posed import AnyProblem, PosedProblem
from pwse_refine.check.tables import Entries
from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array, unit

_SHARES = np.arange(64) / 64
_DIGITS = 9  # that count in a choice, so that the last bits of a sum decide nothing
_WORTH = 0.05  # of the room: what a share of 1 must gain, since it cuts off fast states


def untied(problem: AnyProblem) -> AnyProblem | None:
    """A set that is invariant for it is invariant for the problem."""
    witnesses = untying_witnesses(problem)
    try:
        return None if witnesses is None else without_ties(problem, Entries(witnesses))
    except InputError:  # no state is left
        return None


def untying_witnesses(problem: PosedProblem) -> dict[str, Array] | None:
    """None unless there are tied limits, and every variable has bounds."""
    if not (len(problem.joint.h) and len(problem.state.h)):
        return None
    ends = np.hstack([variable_ends(problem.state), variable_ends(problem.input)])
    if not np.isfinite(ends).all():
        return None
    by_mode = [next_limits(problem, mode) for mode in problem.system.modes]
    choices = [_choices(problem.joint, rounded(ahead.mid), rounded(room), ends, problem.n) for ahead, room in by_mode]
    return {"limits": np.array([chosen for chosen, _ in choices]), "shares": np.array([share for _, share in choices])}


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
