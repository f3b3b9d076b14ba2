"""Invariance of a polytope whose vertices are too many: eliminate the inputs, and imply each row that remains."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from pwse_refine.certify.proof.frame import ProofFrame, WitnessLaw, input_rows
from pwse_refine.certify.verdict import Rejection
from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array, chunks
from pwse_refine.numerics.exact.balls import Ball
from pwse_refine.numerics.exact.rationals import rational
from pwse_refine.numerics.geometry.halfspaces import Halfspaces, TooManyFacets
from pwse_refine.numerics.solvers.lp import LinearProgram, sharp_multipliers

_FAR = 1e4  # bounds each free input, in units that move the state by about the set's size
_ROWS_AT_ONCE = 100
_MOST_PAIRS = 400_000  # of rows, in one elimination
_NEGLIGIBLE = 1e-14  # of a row's largest entry


class Bounds:
    """Upper bounds on linear forms over `{z : Hz <= h}`. An LP only suggests the multipliers."""

    def __init__(self, H: Ball, h: Ball) -> None:
        self.H = H
        self.h = h
        self.program = LinearProgram(H.mid, h.mid)
        axes = np.eye(H.mid.shape[1])
        # `|z_i| <= value + residual |z|_inf` for every i, which bounds `|z|_inf` itself.
        value, residual = self._combined(Ball(np.vstack([axes, -axes])))
        if not residual.hi.max() < 0.25:
            raise NumericalError("the polytope could not be bounded")
        # So `|z|_inf <= value / (1 - 1/4)`, and twice the value is more.
        self.radius = 2 * max(value.hi.max(), 0.0)

    def _combined(self, rows: Ball) -> tuple[Ball, Ball]:
        multipliers = np.zeros((len(rows), len(self.h)))
        for k, row in enumerate(rows.mid):
            if size := np.abs(row).max():
                multipliers[k] = sharp_multipliers(self.program, self.H.mid, row / size) * size
        multipliers = multipliers.clip(0)  # a negative one would turn its row round
        return multipliers @ self.h, Ball((rows - multipliers @ self.H).size).sum()

    def above(self, rows: Ball) -> Array:
        value, residual = self._combined(rows)
        return (value + residual * self.radius).hi

    def first_not_implied(self, H: Ball, h: Ball) -> int | None:
        for part in chunks(len(h), 1, _ROWS_AT_ONCE):
            for row in np.flatnonzero(~(self.above(H[part]) <= h.lo[part])):
                return int(part.start + row)
        return None


def prove_by_multipliers(
    proof_frame: ProofFrame,
    group: list[int],
    inside: Bounds,
    ends: Sequence[tuple[Ball, Ball]],
    law: WitnessLaw,
    prune: Callable[[Halfspaces], Halfspaces],
) -> None:
    """Prove that from each state inside, some input of the law's form is admissible and leads into each end."""
    n = proof_frame.problem.n
    count = law.directions.shape[1]
    H, h = input_rows(proof_frame.problem, proof_frame.start.exact_center, law)
    Hs = [Ball.around(np.hstack([H[:, :n] @ rational(proof_frame.start.W), H[:, n:]]))]
    hs = [Ball.around(h)]
    for mode in group:
        T, t = ends[mode]
        step, constant = proof_frame.closed(mode, law)
        Hs.append(T @ step)
        hs.append(t - T @ constant - proof_frame.load(mode, T))
    box = np.vstack([np.eye(n + count)[n:], -np.eye(n + count)[n:]])
    reach = np.r_[np.full(n, inside.radius), np.full(count, _FAR)]
    rows = _tightened(Ball.joined(Hs), Ball.joined(hs), reach) & Halfspaces(box, np.full(len(box), _FAR))
    while (width := rows.H.shape[1]) > n:
        rows = _without_last(rows, reach[:width])
        if width - 1 > n:
            kept = prune(rows)
            if Bounds(Ball(kept.H), Ball(kept.h)).first_not_implied(Ball(rows.H), Ball(rows.h)) is not None:
                raise NumericalError("the pruned rows do not imply the others")
            rows = kept
    if (row := inside.first_not_implied(Ball(rows.H), Ball(rows.h))) is not None:
        inside.above(Ball(rows.H[row : row + 1]))
        reason = "no input was found that keeps this state inside"
        raise Rejection("invariance", reason, state=proof_frame.start.state(inside.program.point), modes=group)


def _tightened(H: Ball, h: Ball, reach: Array) -> Halfspaces:
    """Rows of plain floats that imply these, for every point within `reach`. Negligible entries become zero."""
    size = np.abs(H.mid).max(axis=1, keepdims=True)
    scale = 1 / np.where(size > 1e-100, size, 1)
    H = H * scale
    h = h * scale[:, 0]
    plain = np.where(np.abs(H.mid) > _NEGLIGIBLE, H.mid, 0)
    return Halfspaces(plain, (h - Ball((H - plain).size) @ reach).lo)


def _without_last(rows: Halfspaces, reach: Array) -> Halfspaces:
    """Fourier-Motzkin: some last coordinate exists where each of its lower bounds is below each upper one."""
    last = rows.H[:, -1]
    rest = Ball(np.c_[rows.H[:, :-1], rows.h])
    up = np.flatnonzero(last > 0)
    down = np.flatnonzero(last < 0)
    if len(up) * len(down) > _MOST_PAIRS:
        raise TooManyFacets("the projection has too many candidate facets")
    up, down = np.repeat(up, len(down)), np.tile(down, len(up))
    pairs = Ball.joined([rest[last == 0], rest[up] * -last[down, None] + rest[down] * last[up, None]])
    return _tightened(pairs[:, :-1], pairs[:, -1], reach[:-1])
