"""What a set on one fan must obey whatever the dynamics: its limits, convexity and semidefiniteness."""

from __future__ import annotations

import numpy as np

from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.program.unknowns import Unknowns
from pwse_refine.numerics.arrays import Array, applied, outer
from pwse_refine.numerics.geometry.fan import Fan
from pwse_refine.numerics.solvers.conic import Block, nonnegative, packed, sparse_rows

# Convexity and semidefiniteness hold by this much, since a proof adds up the solver's errors on all walls.
_STRICT = 2e-8


class FanShape:
    """If `pieces` is given, the cells with the same entry in it share one quadratic form."""

    def __init__(self, fan_problem: FanProblem, fan: Fan, pieces: Array | None = None) -> None:
        self.fan_problem = fan_problem
        self.fan = fan
        self.unknowns = Unknowns(fan, fan_problem.symmetric and pieces is None)
        near, _, far, far_slot = fan.walls
        self._beta = applied(fan.H[near], fan.R[far, far_slot])
        self._beta[np.abs(self._beta) < 1e-13] = 0
        inner = np.zeros(len(near), bool) if pieces is None else pieces[near] == pieces[far]
        convexity, self.kinks, self.kink_scale = self._convexity(~inner)
        # Tied cells have walls with no kink at all, and a marginal mode may need them.
        strict = _STRICT if pieces is None and fan_problem.margin else 0.0
        convexity = Block(convexity.kind, convexity.size, convexity.matrix, convexity.constant - strict)
        self.blocks = [self._limits(), convexity, self._semidefiniteness(strict)]
        if inner.any():
            self.blocks.append(self._smoothness(inner))

    def _limits(self) -> Block:
        model = self.fan_problem.model
        bounds = (model.f * (1 - self.fan_problem.margin / 2)) ** -2
        return nonnegative(-self.unknowns.square_rows(model.F, bounds), np.ones(len(bounds)))

    def _convexity(self, walls: Array) -> tuple[Block, tuple[Array, Array], Array]:
        """With the far ray `r_b = sum beta_k r_k`, it is `c_bf >= sum beta_k c_kf` for each ray f of the wall."""
        fan = self.fan
        index = self.unknowns.index
        beta = self._beta
        near, near_slot, far, far_slot = fan.walls
        walls = walls & self.unknowns.needed(fan.R[near].sum(axis=1) - fan.R[near, near_slot])
        wall, slot = np.nonzero((np.arange(fan.n) != near_slot[:, None]) & walls[:, None])
        there = (fan.cells[far[wall]] == fan.cells[near[wall], slot][:, None]).argmax(axis=1)
        # Seen from the other side the row is 1 / |beta| times as large; meet in the middle.
        scale = (np.abs(beta[wall]).max(axis=1) * -beta[wall, near_slot[wall]].clip(-1))[:, None] ** -0.5
        terms = (
            (index[far[wall], there, far_slot[wall]][:, None], scale),
            (index[near[wall], slot], -beta[wall] * scale),
        )
        return (
            nonnegative(sparse_rows(self.unknowns.count, len(wall), *terms), np.zeros(len(wall))),
            (wall, slot),
            scale,
        )

    def _smoothness(self, walls: Array) -> Block:
        """No kink, and the near form also gives the far ray its value: the two cells have one form."""
        near, _, far, far_slot = (part[walls] for part in self.fan.walls)
        index = self.unknowns.index
        beta = self._beta[walls]
        scale = 1 / np.abs(beta).max(axis=1, keepdims=True).clip(1)
        extended = index[near].reshape(len(near), -1), -outer(beta, beta).reshape(len(near), -1) * scale
        rows = sparse_rows(self.unknowns.count, len(near), (index[far, far_slot, far_slot][:, None], scale), extended)
        return Block.zero(rows, self._convexity(walls)[0].matrix)

    def _semidefiniteness(self, strict: float) -> Block:
        n = self.fan.n
        index = self.unknowns.index[self.unknowns.needed(self.fan.R.sum(axis=1))][:, *np.tril_indices(n)]
        rows = sparse_rows(self.unknowns.count, index.size, (index[..., None], packed(np.ones((n, n)))[:, None]))
        return Block("semidefinite", n, rows, -strict * np.tile(packed(np.eye(n)), len(index)))
