"""The maximal admissible set of `u = Kz + v_0`, where the planned moves v shift by one each step."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space, solve_discrete_are

from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.halfspaces import Halfspaces, TooManyFacets
from pwse_refine.numerics.solvers.lp import LinearProgram
from pwse_refine.prepare.equilibria import FLAT
from pwse_refine.problem.model import Model

_MOST_TAIL_ROWS, _MOST_ENTRIES = 2500, 2_500_000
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
        own = Halfspaces(np.c_[model.J, model.G @ self.directions], model.g[0])[~resting | model.J.any(axis=1)]
        rows = Halfspaces(np.pad(limits.H, ((0, 0), (0, size))), limits.h) & own
        if rows.h.min() < FLAT:
            raise NumericalError("the centre is on a limit")
        inputs = np.eye(model.n + size)[model.n :] / _FAR_INPUT
        rows &= Halfspaces(np.vstack([inputs, -inputs]), np.ones(2 * size))
        # Each of the user's limits stays a row, so that the verifier finds it. Only the closing boxes are pruned.
        F = rows.around(np.zeros(model.n + size))
        stated = np.ones(len(rows), bool)
        stated[len(model.F) : len(limits)] = stated[len(limits) + len(own) :] = False
        program = LinearProgram(F[stated], np.ones(stated.sum()))
        self._limits = F[[own or program.maximum(row) > 1 for own, row in zip(stated, F, strict=True)]]
        self._limits = self._limits[self._limits.any(axis=1)]

    def plans(self, step_factor: float, moves: int, weight: float, by_limits: bool) -> Plans:
        model = self.model.hastened(step_factor)
        n = self.model.n
        A = model.A[0]
        B = model.B[0] @ self.directions
        K = self._gain(A, B, weight, by_limits)
        size = B.shape[1]
        closed = A + B @ K
        on_state = self._limits[:, :n]
        on_input = self._limits[:, n:]
        if np.abs(np.linalg.eigvals(closed)).max() >= 1:
            raise NumericalError("the gain does not stabilise")

        def later(rows: Array) -> tuple[Array, Array]:
            """The rows one step later, scaled to the room that the disturbance and the margin leave; and that room."""
            room = 1 - self._margin - model.uncertainty.support(0, rows[:, :n])
            if room.min(initial=1) < 1e-3 or np.abs(rows).max(initial=0) > 1e7:
                raise NumericalError("the disturbance uses up a limit")
            step = np.c_[rows[:, :n] @ closed, rows[:, :n] @ B, rows[:, n:]][:, : rows.shape[1]]
            return step / room[:, None], room

        first = np.c_[on_state + on_input @ K, on_input, np.zeros((len(on_state), moves * size))]
        blocks = [first[:, : n + moves * size] / (1 - self._margin)]
        successors = list[list[float]]()
        count = len(first)
        left = np.full(len(first), 1 - self._margin)
        for step in range(moves):
            rows, room = later(blocks[-1])
            successors += [[k, k + count, share] for k, share in enumerate(room.tolist(), step * count)]
            blocks = [*blocks, rows]
            left = left * room
        # From here on each row sees only the state after the last move, so its LP has n unknowns.
        start = moves * count
        fresh = first[:, :n] / left[:, None]
        lifted = blocks[-1]
        program = LinearProgram(fresh, np.ones(count))
        total = start + count
        held = fresh
        while len(fresh):
            lifted, room = later(lifted)
            fresh = fresh @ closed / room[:, None]
            kept = list[int]()
            # A row that some point of the set so far reaches is kept without an LP.
            aims = np.linalg.solve(held.T @ held, fresh.T)
            reached = (fresh * aims.T).sum(axis=1) >= (held @ aims).max(axis=0)
            for k, (row, share) in enumerate(zip(fresh, room.tolist(), strict=True)):
                origin = total - len(fresh) + k
                if not (reached[k] and row.any()) and program.maximum(row) < 1 - 1e-4:
                    weights = program.multipliers * share
                    successors += [[origin, start + int(j), float(weights[j])] for j in np.flatnonzero(weights > 0)]
                else:
                    successors.append([origin, total + len(kept), share])
                    program.add(row[None], np.ones(1))
                    kept.append(k)
            fresh = fresh[kept]
            lifted = lifted[kept]
            total = total + len(kept)
            blocks.append(lifted)
            held = np.vstack([held, fresh])
            if total - start > _MOST_TAIL_ROWS or total * lifted.shape[1] > _MOST_ENTRIES:
                raise TooManyFacets("the implicit set has too many rows")
        return Plans(np.vstack(blocks), self.directions @ K, successors)

    def _gain(self, A: Array, B: Array, weight: float, by_limits: bool) -> Array:
        n, size = B.shape
        if not size:
            return np.zeros((0, n))
        cost = self._limits.T @ self._limits / 2
        Q = cost[:n, :n] + 1e-3 * np.eye(n) if by_limits else np.eye(n)
        R = weight * (cost[n:, n:] + 1e-2 * np.eye(size))
        P = solve_discrete_are(A, B, Q, R)
        return np.asarray(-np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A))
