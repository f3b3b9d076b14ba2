"""A problem as a proof sees it: from the set's centre, in coordinates where the set is round."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ..arithmetic import Array, Ball, Enclosure, product, rational, rounded, unit
from ..claim import Goal, once
from ..errors import CLEAR, Rejection
from ..problem import PosedProblem
from ..sets import Inequalities, Pieces, StatedSet
from ..tables import Entries

_Seen = TypeVar("_Seen")
_SAME_NORMAL = 1e-12  # only picks the rows that get the exact test
_NOTICEABLE = 1e-12  # of the set's reach. It only words a rejection.


@dataclass(frozen=True, eq=False)
class WitnessLaw:
    """`u = trim + gain (x - center) + directions v`, with v free. The entries are rationals."""

    trim: Array
    gain: Array
    directions: Array

    @staticmethod
    def read(entries: Entries, problem: PosedProblem, is_free: bool = False) -> WitnessLaw:
        m = problem.m
        directions = entries.exact("directions", m, None) if is_free else np.zeros((m, 0))
        return WitnessLaw(*map(rational, (entries.exact("trim", m), entries.exact("gain", m, problem.n), directions)))

    def rows(self, problem: PosedProblem, center: Array) -> tuple[Array, Array]:
        """What the input and joint limits ask of `(x - center, v)`, in rationals, without the rows that always hold."""
        on_state, on_input, room = problem.system.rows_on_input()
        H = np.hstack([on_state + product(on_input, self.gain), product(on_input, self.directions)])
        h = room - product(on_state, center) - product(on_input, self.trim)
        needed = (H != 0).any(axis=1) | (h < 0)
        return H[needed], h[needed]


class View:
    """The coordinates `x = center + W z`. Any invertible W will do. `center` may be in rationals."""

    def __init__(self, center: Array, W: Array) -> None:
        self.center = rational(center)
        self.W = W
        self.inverse = Ball.inverse_of(W)

    def rows(self, H: Array, h: Array) -> tuple[Ball, Ball]:
        """`Hx <= h` in z, for floats or rationals."""
        return Ball.around(H) @ self.W, Ball.around(rational(h) - product(H, self.center))

    def state(self, z: Array) -> Array:
        return np.asarray(rounded(self.center) + self.W @ z)


class ProofFrame:
    """Mode k is `z+ = A[k] z + B[k] u + drift[k] + d`, and the limits are `F z <= f`.

    z is in the view of the set that the state starts in, and z+ in `ends[k]`, that of the set which it must reach.
    d is a sum of one point from the hull of each `generators[k, s]`. The input keeps the user's units. Every entry
    encloses its exact value.
    """

    def __init__(self, problem: PosedProblem, start: View, ends: Sequence[View] | None = None) -> None:
        """Without `ends`, every mode must lead back into the same set."""
        modes = problem.system.modes
        self.problem = problem
        self.groups = problem.groups
        self.start = start
        self.ends = ends or [start] * len(modes)
        identity = np.eye(problem.n)
        # A slow plant's A is close to the identity, so that part is kept out of the rounded products.
        changes = [mode.exact_A - identity for mode in modes]
        drifts = [
            (change @ start.center + mode.exact_offset + (start.center - end.center))[:, None]
            for change, mode, end in zip(changes, modes, self.ends, strict=True)
        ]
        inverses = Ball.joined([end.inverse[None] for end in self.ends])
        stays = [Ball(identity) if end is start else end.inverse @ start.W for end in self.ends]
        self.change = inverses @ _stacked(changes) @ start.W
        self.A = self.change + Ball.joined([stay[None] for stay in stays])
        self.B = inverses @ _stacked([mode.exact_B for mode in modes])
        self.drift = (inverses @ _stacked(drifts))[..., 0]
        self.E = inverses @ _stacked([mode.exact_E for mode in modes])
        self.generators = Ball.around(problem.disturbance.summands) @ self.E.T[:, None]
        self.F, self.f = start.rows(problem.state.exact_H, problem.state.h)
        self.J, self.j = start.rows(problem.joint.exact_H[:, : problem.n], problem.joint.h)

    def load(self, mode: int, Y: Ball, w: Ball | None = None) -> Ball:
        """The most that the drift and the disturbance add along each direction; or what they add with this w."""
        if w is not None:
            return Y @ (self.drift[mode] + self.E[mode] @ w)
        return Y @ self.drift[mode] + (Y @ self.generators[mode].T).max().sum(axis=0)

    def closed(self, mode: int, law: WitnessLaw) -> tuple[Ball, Ball]:
        """`A z + B u` under the law: its matrix on (z, v), and its constant."""
        inputs = Ball.around(np.hstack([law.gain @ rational(self.start.W), law.directions]))
        free = Ball.joined([self.A[mode], Ball(np.zeros((self.problem.n, law.directions.shape[1])))], axis=1)
        return free + self.B[mode] @ inputs, self.B[mode] @ Ball.around(law.trim)

    def law_rows(self, law: WitnessLaw) -> tuple[Ball, Ball]:
        """What the input and joint limits ask of (z, v) under the law."""
        H, h = law.rows(self.problem, self.start.center)
        on_state, on_free = np.hsplit(H, [self.problem.n])
        return Ball.around(np.hstack([product(on_state, self.start.W), on_free])), Ball.around(h)

    def check_limits(self, heights: Array, polytope: Inequalities | None = None) -> None:
        """`heights` bound the set along each row of F. A limit also holds if it is one of the polytope's own rows."""
        limits = self.problem.state
        for row in np.flatnonzero(~(heights <= self.f.lo)):
            if polytope is None or not _listed(limits.exact_H[row], limits.h[row], polytope.H, polytope.h):
                raise passed_limit(self.problem, int(row), (heights[row] - self.f.mid[row]) / abs(heights[row]))


@once
def view_of(stated: StatedSet, witnesses: Entries) -> View:
    n = len(stated.center)
    return View(stated.origin if isinstance(stated, Pieces) else stated.center, witnesses.floats("frame", n, n))


def seen(goal: Goal, witnesses: Entries, see: Callable[[Any, Entries], _Seen]) -> tuple[_Seen, list[_Seen]]:
    """What `see` makes of the start, and of each mode's end. The `views` have witnesses for each of the goal's sets."""
    by_set = dict(zip(goal.sets, map(see, goal.sets, witnesses.parts("views", len(goal.sets))), strict=True))
    return by_set[goal.start], [by_set[end] for end in goal.ends]


@once
def frame_of(goal: Goal, witnesses: Entries) -> ProofFrame:
    return ProofFrame(goal.problem, *seen(goal, witnesses, view_of))


def _stacked(enclosures: list[Enclosure]) -> Ball:
    return Enclosure.joined([enclosure[None] for enclosure in enclosures]).ball()


def _listed(normal: Array, offset: float, H: Array, h: Array) -> bool:
    """Whether the limit is a positive multiple of one of the rows, or looser than that."""
    lead = np.abs(normal).argmax()
    alike = np.abs(unit(H) - unit(rounded(normal))).max(axis=1) < _SAME_NORMAL
    for row in np.flatnonzero(alike & (H[:, lead] != 0)):
        facet = rational(np.r_[H[row], h[row]])
        ratio = normal[lead] / facet[lead]
        if ratio > 0 and (facet[:-1] * ratio == normal).all() and facet[-1] * ratio <= offset:
            return True
    return False


def passed_limit(problem: PosedProblem, row: int, share: float) -> Rejection:
    limit = problem.state.labels[row]
    if share == np.inf:
        reason = f"the set is unbounded, and passes {limit}"
    elif share > _NOTICEABLE:
        reason = f"the set passes {limit} by {share:.2g} of its reach"
    else:
        reason = f"the set is not clearly within {limit}"
    return Rejection("state limits", reason, problem.state.H[row], final=share > CLEAR)
