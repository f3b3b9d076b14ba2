"""The filter at one node. A problem with no graph has a single node, whose edges are its modes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.control.admissible import AdmissibleInputs
from pwse_refine.control.cutting import Step, filtered
from pwse_refine.control.plants import unseen_pushes
from pwse_refine.control.quick_step import QuickStep
from pwse_refine.control.worst_case import worst_case
from pwse_refine.errors import OutsideSetError
from pwse_refine.kinds import known_kind_of, loaded
from pwse_refine.sets.base import ConvexSet
from pwse_refine.systems.problem import Problem

OUTSIDE = 1e-6  # on the gauge
_MIXED = -1  # as the mode of a step whose disturbance is that of no listed mode


class NodeFilter:
    """The plant's modes are those of the edges that leave the node. `ends` are the sets that they must reach."""

    def __init__(self, plant: Problem, safe: ConvexSet, ends: Sequence[ConvexSet], decay: float) -> None:
        self._plant = plant
        self._safe = safe
        self._ends = ends
        self._decay = decay
        self._frame = ends[0].frame
        self._inputs = AdmissibleInputs(plant.input.H, plant.input.h)
        self._pushes = unseen_pushes(plant)
        self._worst = [worst_case(end, pushes) for end, pushes in zip(ends, self._pushes, strict=True)]
        self._worst[0](np.ones(plant.n), 1.0)  # builds the set's tables now, and not in the first step
        quick = {own: self._quick_step(own) for own in dict.fromkeys([safe, *ends])}
        self._quick_here = quick[safe]
        self._quick = [quick[end] for end in ends]

    def _quick_step(self, safe: ConvexSet) -> QuickStep | None:
        named = known_kind_of(safe).quick_filter_step
        return None if named is None else loaded(named).of(safe, self._plant, self._pushes)

    def __call__(
        self, x: Array, wanted: Array, w: Array, modes: list[int], weights: Array | None, may_be_outside: bool
    ) -> Array:
        """The input serves each of the modes, or else their mixture with these weights."""
        plant = self._plant
        tolerance = float(self._safe.tolerance_at(x, OUTSIDE))
        steps = [self._step(x, mode, w, OUTSIDE / tolerance) for mode in modes]
        if weights is not None:
            steps = [self._mixed(steps, weights)]
        level = 1.0
        if self._decay < 1:
            gauge = self._safe.gauge_above(x, 0.0)
            level -= (1 - self._decay) * max(0.0, 1 - gauge)
        if not may_be_outside and level == 1:
            self._require_inside(x, 1 + tolerance)
        inputs = self._inputs
        if len(plant.joint.h):
            inputs = inputs.at_state(plant.joint.H[:, plant.n :], plant.joint.h, plant.joint.H[:, : plant.n], x)
        quick = self._quick[modes[0]]
        has_one_end = all(self._quick[mode] is quick for mode in modes)
        # A quick step aims inside the set by a share of the distance to the centre, so that must be short.
        if quick and has_one_end and tolerance > OUTSIDE / 100 and steps[0].mode != _MIXED:
            u = quick.nearest(steps, wanted, inputs, level)
            if u is not None:
                return u
        return filtered(steps, wanted, inputs, self._frame, level)

    def _step(self, x: Array, mode: int, w: Array, zoom: float) -> Step:
        plant = self._plant
        A, B = plant.modes[mode]
        free = A @ x - self._ends[mode].center + plant.offsets[mode] + plant.disturbance.E[mode] @ w
        return Step(free, B, self._worst[mode], zoom, mode)

    def _mixed(self, steps: list[Step], weights: Array) -> Step:
        """The same mixture of the modes' own safe inputs is safe, since the set is convex and they share B."""
        pushes = self._pushes[[step.mode for step in steps]]
        mixed = replace(steps[0], free=weights @ np.array([step.free for step in steps]))
        if (pushes == pushes[0]).all():
            return mixed
        return replace(mixed, worst=worst_case(self._safe, np.tensordot(weights, pushes, 1)), mode=_MIXED)

    def _require_inside(self, x: Array, level: float) -> None:
        if self._quick_here and self._quick_here.covers(x - self._safe.center, level):
            return
        if (gauge := self._safe.gauge_above(x, level)) > level:
            raise OutsideSetError(
                f"x: the state is outside the set, at gauge {gauge:.7g}; outside='closest' steers back"
            )
