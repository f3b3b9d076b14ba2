"""LPs with thousands of dense rows, of which few bind."""

from __future__ import annotations

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.solvers.lp import LinearProgram


class TallProgram:
    """`rows x <= 0`. HiGHS gets a row only once it is broken, and starts afresh when it holds too many."""

    FAR = 1e6  # bounds every variable

    def __init__(self, rows: Array) -> None:
        self._rows = rows
        self._width = rows.shape[1]
        self._restart(np.zeros(0, int))

    def _restart(self, held: Array) -> None:
        self._held, self._program = held, LinearProgram(self._rows[held], np.zeros(len(held)))
        self._program.bound_variables(np.full(self._width, -self.FAR), np.full(self._width, self.FAR))

    def best(self, cost: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The point that maximises the cost, and each row's multiplier. The arguments cover the first variables."""
        while True:
            self._program.bound_variables(lower.clip(-self.FAR), upper.clip(None, self.FAR))
            if not np.isfinite(self._program.maximum(cost)):
                raise NumericalError("a linear program has no solution")
            point = self._program.point
            excess = self._rows @ point
            spare = excess[self._held]
            excess[self._held] = 0
            broken = np.argsort(-excess, kind="stable")[: min(self._width + 20, np.count_nonzero(excess > 1e-9))]
            if not len(broken):
                break
            self._held = np.r_[self._held, broken]
            self._program.add(self._rows[broken], np.zeros(len(broken)))
        prices = np.zeros(len(self._rows))
        prices[self._held] = self._program.multipliers
        if len(self._held) > 6 * self._width + 400:
            self._restart(self._held[np.argsort(-spare, kind="stable")[: 2 * self._width]])
        return point, prices
