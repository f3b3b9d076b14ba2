"""The largest invariant set of a linear loop within some limits, by Gilbert and Tan's iteration.

Each row `F z <= 1` asks for one row in each mode, a step earlier. The rows wait in a queue, until those that they ask
for cut nothing off.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.halfspaces import TooManyFacets
from pwse_refine.numerics.solvers.lp import LinearProgram

_ROUNDING = 1e-9
_LEAST_ROOM = 1e-6
_LARGEST_ENTRY = 1e7  # of a row. Beyond it the set is all but flat.


@dataclass(frozen=True, eq=False)
class LinearLoop:
    """In mode k the next state is `steps[k] z` plus a disturbance, which has `support(k, Y)` along the rows of Y."""

    steps: Array
    support: Callable[[int, Array], Array]
    limits: Array  # as `F z <= 1`

    @property
    def radius(self) -> float:
        """The largest spectral radius of a mode."""
        return float(np.abs(np.linalg.eigvals(self.steps)).max())


@dataclass(frozen=True)
class RowRule:
    """Which rows are added, and how."""

    most_rows: float
    level: float = 1 + _ROUNDING  # a row that stays below this on the set is implied
    spare_cube: float = 0.0  # the half-width of a cube within the disturbance, which an implied row need not withstand
    tightening: float = 1.0  # the factor on each new row
    symmetric: bool = False  # whether each row stands for its mirror image too
    with_proof: bool = False  # whether every row stays, and `AdmissibleRows.successors` is filled. For one mode.


class Row(NamedTuple):
    normal: Array
    depth: int = 0  # it keeps a limit this many steps later
    origin: int = -1  # the row that asked for it
    room: float = 1.0  # what the disturbance leaves of that row


class AdmissibleRows:
    """Making one runs the iteration. That raises `TooManyFacets` beyond the rule's budget."""

    def __init__(self, loop: LinearLoop, rule: RowRule) -> None:
        self.rows = [Row(normal) for normal in loop.limits]
        self.successors: list[list[float]] = []  # (row, other, weight): a step later, a row is the sum of these
        self._loop = loop
        self._rule = rule
        self._waiting = deque(range(len(self.rows)))
        self._needed: list[Array] = []
        self._program = LinearProgram(loop.limits, np.ones(len(loop.limits)))
        self._earlier_rows = loop.limits[:0]
        self._metric = np.eye(loop.limits.shape[1])  # in which those rows are about round
        while self._waiting:
            self._take_generation()

    @property
    def facets(self) -> Array:
        """Some may be redundant."""
        return np.unique(self._needed, axis=0)

    @property
    def depth(self) -> int:
        """The number of steps that determine the set."""
        return self.rows[-1].depth + 1

    def _take_generation(self) -> None:
        """The rows that are waiting now."""
        rule = self._rule
        copies = 2 if rule.symmetric else 1
        if rule.with_proof:
            self._earlier_rows = np.vstack([self._earlier_rows, *(self.rows[index].normal for index in self._waiting)])
            self._metric = np.linalg.inv(self._earlier_rows.T @ self._earlier_rows)
        for _ in range(len(self._waiting)):
            index = self._waiting.popleft()
            normal = self.rows[index].normal
            if not rule.with_proof and self._program.maximum(normal) < 1 - _ROUNDING:
                continue  # later rows have made it redundant
            self._needed += [normal, -normal] if rule.symmetric else [normal]
            for mode in range(len(self._loop.steps)):
                self._require(index, mode)
            count = len(self._needed) + copies * len(self._waiting)
            if count > rule.most_rows or np.abs(normal).max() > _LARGEST_ENTRY:
                raise TooManyFacets("the admissible set has too many facets")

    def _require(self, origin: int, mode: int) -> None:
        """Make the state after a step in this mode obey that row."""
        rule = self._rule
        later = self.rows[origin]
        room = 1 - float(self._loop.support(mode, later.normal[None])[0])
        if room < _LEAST_ROOM:
            raise NumericalError("the disturbance uses up a limit")
        normal = later.normal @ self._loop.steps[mode] / room
        level = rule.level + rule.spare_cube * np.abs(later.normal).sum() / room
        if self._is_clearly_reached(normal) or self._program.maximum(normal) > level:
            if rule.with_proof:
                self.successors.append([origin, len(self.rows), room])
            self._add(Row(rule.tightening * normal, later.depth + 1, origin, room))
        elif rule.with_proof:
            weights = self._program.multipliers * room
            self.successors += [[origin, int(other), float(weights[other])] for other in np.flatnonzero(weights > 0)]

    def _add(self, row: Row) -> None:
        self._waiting.append(len(self.rows))
        self.rows.append(row)
        self._program.add(row.normal[None], np.ones(1), -np.ones(1) if self._rule.symmetric else None)

    def _is_clearly_reached(self, normal: Array) -> bool:
        """Where every row stays, one is added without an LP if a ray meets it before those of earlier generations."""
        if not (self._rule.with_proof and normal.any()):
            return False
        aim = self._metric @ normal
        return bool(normal @ aim >= (self._earlier_rows @ aim).max())
