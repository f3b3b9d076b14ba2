"""The filter's step on an implicit set: one small QP over the input and the next plan, started from the last one."""

from __future__ import annotations

from dataclasses import dataclass

import daqp
import numpy as np

from pwse_refine.control.admissible import AdmissibleInputs
from pwse_refine.control.cutting import Transition
from pwse_refine.control.nearest import nearest_point
from pwse_refine.control.quick_step import QuickStep
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.per_thread import PerThread
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.uncertainty import support_of_sum
from pwse_refine.sets.implicit import ImplicitSet

_AIM = 1e-8  # below the rows, for the solver's tolerance
_PLAN_WEIGHT = 1e-7  # on the plan's change, which only makes the program strictly convex
_FAR = 1e3  # times the input's reach: a wish beyond that is drawn in along its line


@dataclass
class _WarmStart:
    plan: Array
    program: daqp.Model | None = None


class PlanStep(QuickStep):
    def __init__(self, safe: ImplicitSet, B: Array, generators: Array, input_rows: Array) -> None:
        (self._F, self._V) = safe.rows
        self._m = B.shape[1]
        self._room, self._effect, self._input_rows = 1 - support_of_sum(generators, self._F), self._F @ B, input_rows
        reach = np.abs(self._effect).max(axis=0)
        self._scale = 1 / (reach.max() or 1)  # one for all inputs, since the distance is the user's
        self._input_sizes = np.linalg.norm(input_rows, axis=1).clip(1e-300) * self._scale
        moves = self._V.shape[1]
        self._weights = np.r_[np.ones(self._m), np.full(moves, _PLAN_WEIGHT)]
        limits = np.pad(input_rows * self._scale / self._input_sizes[:, None], ((0, 0), (0, moves)))
        self._rows = np.ascontiguousarray(np.vstack([np.c_[self._effect * self._scale, self._V], limits]))
        self._warm_starts: PerThread[_WarmStart] = PerThread()

    @classmethod
    def of(cls, safe: ImplicitSet, plant: Problem, generators: Array) -> PlanStep | None:
        if len(plant.modes) > 1:
            return None
        input_rows = np.vstack([plant.input.H, plant.joint.H[:, plant.n :]])
        return cls(safe, plant.modes[0][1], generators[0], input_rows)

    @property
    def _warm(self) -> _WarmStart:
        return self._warm_starts.get(lambda: _WarmStart(np.zeros(self._V.shape[1])))

    def covers(self, offset: Array, level: float) -> bool:
        """Whether the last plan shows that the gauge at this offset from the centre is at most `level`."""
        return bool((self._F @ offset + self._V @ self._warm.plan).max() <= level)

    def nearest(self, steps: list[Transition], wanted: Array, inputs: AdmissibleInputs, level: float) -> Array | None:
        """None unless the plan that comes back passes its own check."""
        if len(inputs.h) != len(self._input_rows) or (near := nearest_point(wanted, inputs.H, inputs.h)) is None:
            return None
        room = self._room + (level - 1) - self._F @ steps[0].free
        excess = np.abs(wanted - near).max() / self._scale
        aim = near + (wanted - near) * (_FAR / excess) if excess > _FAR else wanted
        bounds = np.r_[room - _AIM, inputs.h / self._input_sizes]
        for _ in range(2):
            point = self._solved(-self._weights * np.r_[aim / self._scale, self._warm.plan], bounds)
            if point is None:
                return None
            self._warm.plan, planned = point[self._m :], point[: self._m] * self._scale
            left = room - self._V @ self._warm.plan
            if (self._effect @ (u := inputs.moved_in(near)) <= left).all():
                return u
            # The plan's weight holds the input back a little; a second pass from the new plan removes that.
            if np.abs(planned - near).max() > 1e-4 * self._scale:
                break
        return u if (self._effect @ (u := inputs.moved_in(planned)) <= left).all() else None

    def _solved(self, gradient: Array, bounds: Array) -> Array | None:
        """After a failed set-up or update, DAQP would call its last point optimal."""
        warm = self._warm
        if warm.program is not None and warm.program.update(f=gradient, bupper=bounds) < 0:
            warm.program = None
        if warm.program is None:
            program = daqp.Model()
            if program.setup(np.diag(self._weights), gradient, self._rows, bounds)[0] < 0:
                return None
            program.settings = {"primal_tol": _AIM / 10, "iter_limit": 20 * len(gradient) + 1000}
            warm.program = program
        point, _, status, _ = warm.program.solve()
        if status != 1:
            warm.program = None
        return np.array(point) if status == 1 else None
