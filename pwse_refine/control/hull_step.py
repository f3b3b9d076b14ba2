"""The filter's step on a hull of ellipsoids. One batched solve gives a cut for every mode and corner at once."""

from __future__ import annotations

from collections import deque

import numpy as np

from pwse_refine.control.admissible import AdmissibleInputs
from pwse_refine.control.cutting import Transition
from pwse_refine.control.nearest import nearest_point
from pwse_refine.control.quick_step import QuickStep
from pwse_refine.numerics.arrays import Array, dots
from pwse_refine.numerics.per_thread import PerThread
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.uncertainty import corners, support_of_sum
from pwse_refine.sets.hull import Hull

_AIM = 2e-9  # below the gauge 1. A run's hull contracts by more, so such an input exists.
_MOST_ROUNDS = 40
_KEPT_ROUNDS = 6


class HullStep(QuickStep):
    def __init__(self, safe: Hull, generators: Array) -> None:
        self._safe = safe
        self._generators = generators
        self._corners = [corners(own) for own in generators]
        self._recent: PerThread[deque[Array]] = PerThread()

    @classmethod
    def of(cls, safe: Hull, plant: Problem, generators: Array) -> HullStep:
        return cls(safe, generators)

    def covers(self, offset: Array, level: float) -> bool:
        return bool(self._safe.boundary(offset[None], enough=level)[0][0] <= level)

    def nearest(self, steps: list[Transition], wanted: Array, inputs: AdmissibleInputs, level: float) -> Array | None:
        """The normals of the last steps are tangent planes of the hull, so they are the first cuts of this one."""
        recent = self._recent.get(lambda: deque(maxlen=_KEPT_ROUNDS))
        normals = np.vstack([np.zeros((0, self._safe.n)), *recent])
        for _ in range(_MOST_ROUNDS):
            u = self._within_cuts(steps, normals, wanted, inputs, level)
            if u is None:
                return None
            ahead = np.vstack([step.free + step.B @ u + self._corners[step.mode] for step in steps])
            start = normals[(ahead @ normals.T).argmax(axis=1)] if len(normals) else None
            is_near = start is not None and bool((dots(start, ahead) > 0.9 * level).all())
            gauges, found = self._safe.boundary(ahead, start if is_near else None, enough=level)
            if (gauges <= level).all():
                return u
            recent.append(found[~(gauges <= level)])
            normals = np.vstack([normals, recent[-1]])
        return None

    def _within_cuts(
        self, steps: list[Transition], normals: Array, wanted: Array, inputs: AdmissibleInputs, level: float
    ) -> Array | None:
        H = np.vstack([inputs.H, *(normals @ step.B for step in steps)])
        rooms = [
            level - _AIM - normals @ step.free - support_of_sum(self._generators[step.mode], normals) for step in steps
        ]
        h = np.concatenate([inputs.h, *rooms])
        u = nearest_point(wanted, H, h)
        if u is not None and np.abs(wanted).max() > 1e3 * np.abs(u).max():  # a far-off wish leaves much rounding
            u = nearest_point(u, H, h)
        return None if u is None else inputs.moved_in(u)
