"""The maximal admissible set of `u = Kz + v_0`, where the planned moves v shift by one each step."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.numerics.solvers.lp import LinearProgram
from pwse_refine.prepare.equilibria import FLAT
from pwse_refine.prepare.kernel.admissible import AdmissibleRows, LinearLoop, RowRule
from pwse_refine.prepare.lqr import lqr
from pwse_refine.problem.model import Model

_MOST_TAIL_ROWS = 2500
_MOST_ENTRIES = 2_500_000
_IMPLIED = 1 - 1e-4  # a row below this level follows from the others, with room for the proof
_LEAST_ROOM = 1e-3
_LARGEST_ENTRY = 1e7
_LEAST_STATE_COST = 1e-3  # these keep LQR's cost definite where a variable has no limit
_LEAST_INPUT_COST = 1e-2
_FAR_INPUT = 300.0  # closes the open sides of the inputs


@dataclass(frozen=True, eq=False)
class Plans:
    """`F (z, v) <= 1`. One step later, each row is the weighted sum of its `successors`: (row, other, weight)."""

    F: Array
    gain: Array
    successors: list[list[float]]


class Planner:
    """For one mode, seen from an equilibrium. Each step leaves a `margin` of every row for the proof."""

    def __init__(self, model: Model, limits: Halfspaces, margin: float) -> None:
        self.model = model
        self._margin = margin
        resting = model.g[0] < FLAT  # an input that rests on a limit stays there
        self.directions: Array = null_space(model.G[resting]) if resting.any() else np.eye(model.m)
        size = self.directions.shape[1]
        pairs = Halfspaces(np.c_[model.J, model.G @ self.directions], model.g[0])[~resting | model.J.any(axis=1)]
        rows = Halfspaces(np.pad(limits.H, ((0, 0), (0, size))), limits.h) & pairs
        if rows.h.min() < FLAT:
            raise NumericalError("the centre is on a limit")
        inputs = np.eye(model.n + size)[model.n :] / _FAR_INPUT
        rows &= Halfspaces(np.vstack([inputs, -inputs]), np.ones(2 * size))
        # Each of the user's limits stays a row, so that the verifier finds it. Only the closing boxes are pruned.
        F = rows.around(np.zeros(model.n + size))
        stated = np.ones(len(rows), bool)
        stated[len(model.F) : len(limits)] = stated[len(limits) + len(pairs) :] = False
        program = LinearProgram(F[stated], np.ones(stated.sum()))
        self._limits = F[[is_stated or program.maximum(row) > 1 for is_stated, row in zip(stated, F, strict=True)]]
        self._limits = self._limits[self._limits.any(axis=1)]

    def plans(self, step_factor: float, moves: int, weight: float, by_limits: bool) -> Plans:
        model = self.model.hastened(step_factor)
        n = model.n
        B = model.B[0] @ self.directions
        K = self._gain(model.A[0], B, weight, by_limits)
        closed = model.A[0] + B @ K
        if np.abs(np.linalg.eigvals(closed)).max() >= 1:
            raise NumericalError("the gain does not stabilise")
        width = n + moves * B.shape[1]

        def later(rows: Array) -> Array:
            """Rows on (z, v), one step later."""
            return np.hstack([rows[:, :n] @ closed, rows[:, :n] @ B, rows[:, n:]])[:, :width]

        on_state = self._limits[:, :n]
        on_input = self._limits[:, n:]
        count = len(self._limits)
        first = np.c_[on_state + on_input @ K, on_input, np.zeros((count, width - n))][:, :width]
        blocks = [first / (1 - self._margin)]
        successors: list[list[float]] = []
        left = np.full(count, 1 - self._margin)
        for step in range(moves):
            room = 1 - self._load(model, blocks[-1][:, :n])
            successors += [[row, row + count, share] for row, share in enumerate(room.tolist(), step * count)]
            blocks.append(later(blocks[-1]) / room[:, None])
            left = left * room
        # From here on each row sees only the state after the last move, so its LP has n unknowns.
        start = moves * count
        through_moves = np.linalg.matrix_power(closed, moves)
        loop = LinearLoop(closed[None], lambda _, Y: self._load(model, Y @ through_moves), first[:, :n] / left[:, None])
        most_rows = min(_MOST_TAIL_ROWS, _MOST_ENTRIES // width - start)
        tail = AdmissibleRows(loop, RowRule(most_rows, level=_IMPLIED, with_proof=True))
        successors += [[start + row, start + other, share] for row, other, share in tail.successors]
        F = np.vstack([*blocks, np.zeros((len(tail.rows) - count, width))])
        for index, row in enumerate(tail.rows[count:], start + count):
            F[index] = later(F[[start + row.origin]])[0] / row.room
        return Plans(F, self.directions @ K, successors)

    def _load(self, model: Model, rows: Array) -> Array:
        """What the disturbance and the margin take of each row in a step."""
        load = self._margin + model.uncertainty.support(0, rows)
        if load.max(initial=0) > 1 - _LEAST_ROOM or np.abs(rows).max(initial=0) > _LARGEST_ENTRY:
            raise NumericalError("the disturbance uses up a limit")
        return load

    def _gain(self, A: Array, B: Array, weight: float, by_limits: bool) -> Array:
        n, size = B.shape
        cost = self._limits.T @ self._limits / 2
        Q = cost[:n, :n] + _LEAST_STATE_COST * np.eye(n) if by_limits else np.eye(n)
        R = weight * (cost[n:, n:] + _LEAST_INPUT_COST * np.eye(size))
        return lqr(A, B, Q, R)
