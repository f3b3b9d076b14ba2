"""The filter at one node. A problem with no graph has a single node, whose edges are its modes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pwse_refine.check.arithmetic.balls import EPS
from pwse_refine.check.problem.limits import Limits
from pwse_refine.control.admissible import ROUNDING, AdmissibleInputs
from pwse_refine.control.cutting import Transition, filtered
from pwse_refine.control.hull_step import HullStep
from pwse_refine.control.joint_limits import JointLimits
from pwse_refine.control.planning import PlanStep
from pwse_refine.control.plants import unseen_generators
from pwse_refine.control.quick_step import QuickStep
from pwse_refine.control.worst_case import worst_case
from pwse_refine.errors import NumericalError, OutsideSetError
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.uncertainty import support_of_sum
from pwse_refine.sets.base import ConvexSet, Polyhedral
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.hull import Hull
from pwse_refine.sets.implicit import ImplicitSet
from pwse_refine.sets.kinds import known_kind_of

OUTSIDE = 1e-6  # on the gauge
_MIXED = -1  # as the mode of a step whose disturbance is that of no listed mode
_ITERATED = 2e-9  # by how much a gauge that is found by iteration may be too low
_MOST_DOUBT, _NO_DOUBT = 1e-6, 1e-13  # what the rounding of a large input may add to the gauge; and what is ignored

QUICK_STEPS: dict[type[ConvexSet], type[QuickStep]] = {ImplicitSet: PlanStep, Hull: HullStep}


class NodeFilter:
    """The plant's modes are those of the edges that leave the node. They must reach `ends`, and keep `limits`."""

    def __init__(
        self,
        plant: Problem,
        safe: ConvexSet,
        ends: Sequence[ConvexSet],
        limits: Sequence[Limits],
        decay: float,
        is_proved: bool,
    ) -> None:
        self._plant = plant
        self._safe = safe
        self._ends = ends
        self._limits = limits
        self._decay = decay
        self._is_proved = is_proved
        self._frame = ends[0].frame
        self._joint = JointLimits(plant)
        self._shortfall = 0.0 if all(isinstance(end, Polyhedral | Ellipsoid) for end in ends) else _ITERATED
        effects = [np.linalg.solve(end.frame, B) for end, (_, B) in zip(ends, plant.modes, strict=True)]
        self._input_rounding = EPS * (plant.m + 2) * np.abs(effects).sum(axis=1).max(axis=0)
        self._generators = unseen_generators(plant)
        self._worst = [worst_case(end, generators) for end, generators in zip(ends, self._generators, strict=True)]
        self._worst[0](np.ones(plant.n), 1.0)  # builds the set's tables now, and not in the first step
        quick = {node_set: self._quick_step(node_set) for node_set in dict.fromkeys([safe, *ends])}
        self._quick_here = quick[safe]
        self._quick = [quick[end] for end in ends]

    def _quick_step(self, safe: ConvexSet) -> QuickStep | None:
        quick = QUICK_STEPS.get(known_kind_of(safe).set_class)
        return None if quick is None else quick.of(safe, self._plant, self._generators)

    def __call__(
        self, x: Array, wanted: Array, w: Array, modes: list[int], weights: Array | None, may_be_outside: bool
    ) -> Array:
        """The input serves each of the modes, or else their mixture with these weights."""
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
        inputs, keeps_all = self._joint.at(x)
        u, reached = self._despite_rounding(steps, wanted, inputs, level)
        if (reached > 1 or not keeps_all) and not may_be_outside and self._is_proved:
            self._require_limits(x, u, steps)
        return u

    def _despite_rounding(
        self, steps: list[Transition], wanted: Array, inputs: AdmissibleInputs, level: float
    ) -> tuple[Array, float]:
        """Where inputs can cancel each other, a huge wish gives a huge u, whose rounding can take the state outside.

        The next state then aims further in. Where the set has no room for that, the wish is drawn in.
        """
        u, reached = self._nearest(steps, wanted, inputs, level)
        if self._doubt(u) <= _NO_DOUBT:
            return u, reached
        middle = self._joint.inputs.middle
        for most in (_MOST_DOUBT, _NO_DOUBT):
            doubt = self._doubt(u - middle)
            if doubt <= _NO_DOUBT or reached + doubt <= 1:
                break
            wanted = middle + (u - middle) * min(1, most / doubt)
            u, reached = self._nearest(steps, wanted, inputs, min(level, 1 - 2 * min(doubt, most)))
        return u, reached

    def _doubt(self, u: Array) -> float:
        return float(self._input_rounding @ np.abs(u))

    def _nearest(
        self, steps: list[Transition], wanted: Array, inputs: AdmissibleInputs, level: float
    ) -> tuple[Array, float]:
        """The input, and a bound on its next gauge."""
        zoom = steps[0].zoom
        quick = self._quick[steps[0].mode]
        has_one_end = all(self._quick[step.mode] is quick for step in steps)
        # A quick step aims inside the set by a share of the distance to the centre, so that must be short.
        if quick and has_one_end and zoom < 100 and steps[0].mode != _MIXED:
            u = quick.nearest(steps, wanted, inputs, level)
            if u is not None:
                return u, level
        shortfall = self._shortfall / zoom
        u, reached = filtered(steps, wanted, inputs, self._frame, level - shortfall)
        return u, reached + shortfall

    def _step(self, x: Array, mode: int, w: Array, zoom: float) -> Transition:
        plant = self._plant
        A, B = plant.modes[mode]
        center = self._ends[mode].center
        constant = plant.offsets[mode] + plant.disturbance.E[mode] @ w
        sizes = np.abs(A) @ np.abs(x) + np.abs(center) + np.abs(constant)
        return Transition(A @ x - center + constant, B, self._worst[mode], zoom, mode, sizes, self._generators[mode])

    def _mixed(self, steps: list[Transition], weights: Array) -> Transition:
        """The same mixture of the modes' own safe inputs is safe, since the set is convex and they share B."""
        generators = self._generators[[step.mode for step in steps]]
        mixed = replace(steps[0], free=weights @ np.array([step.free for step in steps]))
        if (generators == generators[0]).all():
            return mixed
        generators = np.tensordot(weights, generators, 1)
        return replace(mixed, worst=worst_case(self._safe, generators), mode=_MIXED, generators=generators)

    def _require_inside(self, x: Array, level: float) -> None:
        if self._quick_here and self._quick_here.covers(x - self._safe.center, level):
            return
        if (gauge := self._safe.gauge_above(x, level)) > level:
            raise OutsideSetError(
                f"x: the state is outside the set, at gauge {gauge:.7g}; outside='closest' steers back"
            )

    def _require_limits(self, x: Array, u: Array, steps: list[Transition]) -> None:
        """A state just outside the set is taken only if no limit is passed because of that."""
        joint = self._plant.joint
        pair = np.r_[x, u]
        checks = [(joint, joint.H @ pair, 100 * ROUNDING * np.abs(joint.H) @ np.abs(pair))]
        for step in steps:
            limits = self._limits[step.mode]
            ahead = self._ends[step.mode].center + step.free + step.B @ u
            loads = 0.0 if step.generators is None else support_of_sum(step.generators, limits.H)
            checks.append((limits, limits.H @ ahead + loads, 16 * step.rounding(limits.H, u)))
        for limits, heights, rounding in checks:
            for row in np.flatnonzero(heights > limits.h + rounding + ROUNDING * np.abs(limits.h)):
                gauge = self._safe.gauge_above(x, 0.0)
                if gauge <= 1:
                    raise NumericalError(f"x: it is in the set, but no input was found that keeps {limits.labels[row]}")
                raise OutsideSetError(
                    f"x: the state is outside the set by {gauge - 1:.2g} of the gauge, and no input keeps "
                    f"{limits.labels[row]}; outside='closest' steers back"
                )
