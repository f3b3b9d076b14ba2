"""A problem as a proof sees it: from the set's centre, in coordinates where the set is round."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pwse_refine.certify.verdict import CLEAR, Rejection
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.exact.balls import Ball
from pwse_refine.numerics.exact.enclosures import Enclosure
from pwse_refine.numerics.exact.rationals import nearest_point, product, rational, rounded
from pwse_refine.problem.problem import Problem

_SAME_NORMAL = 1e-12  # only picks the rows that get the exact test
_NOTICEABLE = 1e-12  # of the set's reach. It only words a rejection.


@dataclass(frozen=True, eq=False)
class WitnessLaw:
    """`u = trim + gain (x - center) + directions v`, with v free. The entries are rationals."""

    trim: Array
    gain: Array
    directions: Array


class View:
    """The coordinates `x = center + W z`. Any invertible W will do. `center` may be in rationals."""

    def __init__(self, center: Array, W: Array) -> None:
        self.exact_center = rational(center)
        self.center = rounded(self.exact_center)
        self.W = W
        self.inverse = Ball.inverse_of(W)

    def rows(self, H: Array, h: Array) -> tuple[Ball, Ball]:
        """`Hx <= h` in z, for floats or rationals."""
        normals = Ball.around(H) if H.dtype == object else Ball(H)
        return normals @ self.W, Ball.around(rational(h) - product(H, self.exact_center))

    def state(self, z: Array) -> Array:
        return np.asarray(self.center + self.W @ z)


class ProofFrame:
    """Mode k is `z+ = A[k] z + B[k] u + drift[k] + d`, and the limits are `F z <= f`.

    z is in the view of the set that the state starts in, and z+ in `ends[k]`, that of the set which it must reach.
    d is a sum of one point from the hull of each `generators[k, s]`. The input keeps the user's units. Every entry
    encloses its exact value.
    """

    def __init__(self, problem: Problem, start: View, ends: Sequence[View] | None = None) -> None:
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
            (change @ start.exact_center + mode.exact_offset + (start.exact_center - end.exact_center))[:, None]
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

    def load(self, mode: int, Y: Ball) -> Ball:
        """The most that the drift and the disturbance add along each direction."""
        return Y @ self.drift[mode] + (Y @ self.generators[mode].T).max().sum(axis=0)

    def closed(self, mode: int, law: WitnessLaw) -> tuple[Ball, Ball]:
        """`A z + B u` under the law: its matrix on (z, v), and its constant."""
        inputs = Ball.around(np.hstack([law.gain @ rational(self.start.W), law.directions]))
        free = Ball.joined([self.A[mode], Ball(np.zeros((self.problem.n, law.directions.shape[1])))], axis=1)
        return free + self.B[mode] @ inputs, self.B[mode] @ Ball.around(law.trim)

    def check_limits(self, heights: Array, H: Array | None = None, h: Array | None = None) -> None:
        """`heights` bound the set along each row of F. A limit also holds if it is one of the set's rows `Hx <= h`."""
        limits = self.problem.state
        for row in np.flatnonzero(~(heights <= self.f.lo)):
            if H is None or h is None or not _listed(limits.exact_H[row], limits.h[row], H, h):
                raise passed_limit(self.problem, int(row), (heights[row] - self.f.mid[row]) / abs(heights[row]))

    def admissible(self, U: Array) -> Ball:
        """For each input, one that obeys the input limits exactly: itself, or the nearest that does."""
        limits = self.problem.input
        H = Ball(limits.H) if limits.unrounded is None else Ball.around(limits.unrounded)
        h = limits.h
        mid = U.copy()
        rad = np.zeros(U.shape)
        doubtful = np.flatnonzero(~((Ball(U) @ H.T).hi <= h).all(axis=1))
        scale = rational(2.0 ** np.round(np.log2(np.where(U.any(axis=0), np.abs(U).max(axis=0, initial=0), 1))))
        rows = limits.exact_H * scale
        room = rational(h)
        for k in doubtful:
            if (nearest := nearest_point(rational(U[k]) / scale, rows, room)) is None:
                raise Rejection("input limits", "no input satisfies them", final=True)
            ball = Ball.around(nearest * scale)
            mid[k] = ball.mid
            rad[k] = ball.rad
        return Ball(mid, rad)


def input_rows(problem: Problem, center: Array, law: WitnessLaw) -> tuple[Array, Array]:
    """What the input and joint limits ask of `(x - center, v)` under the law, in rationals, without empty rows."""
    n = problem.n
    joint = problem.joint.exact_H
    on_state = np.vstack([rational(np.zeros((len(problem.input.h), n))), joint[:, :n]])
    on_input = np.vstack([problem.input.exact_H, joint[:, n:]])
    H = np.hstack([on_state + on_input @ law.gain, on_input @ law.directions])
    h = rational(np.r_[problem.input.h, problem.joint.h]) - on_state @ rational(center) - on_input @ law.trim
    needed = (H != 0).any(axis=1) | (h < 0)
    return H[needed], h[needed]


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


def passed_limit(problem: Problem, row: int, share: float) -> Rejection:
    limit = problem.state.labels[row]
    if share == np.inf:
        reason = f"the set is unbounded, and passes {limit}"
    elif share > _NOTICEABLE:
        reason = f"the set passes {limit} by {share:.2g} of its reach"
    else:
        reason = f"the set is not clearly within {limit}"
    return Rejection("state limits", reason, problem.state.H[row], final=share > CLEAR)
