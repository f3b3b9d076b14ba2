"""The least change to a wanted input that keeps the next state in an invariant set."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from pwse_refine.arrays import Array
from pwse_refine.certify import verifier
from pwse_refine.control.admissible import AdmissibleInputs
from pwse_refine.control.cutting import Step, filtered
from pwse_refine.control.quick_step import QuickStep
from pwse_refine.control.worst_case import worst_case
from pwse_refine.errors import InputError, OutsideSetError
from pwse_refine.kinds import known_kind_of, loaded
from pwse_refine.options import whole_number
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.numbers import real_array
from pwse_refine.systems.problem import Problem
from pwse_refine.systems.values import number

OUTSIDE = 1e-6  # on the gauge
_MIXED = -1  # as the mode of a step whose disturbance is that of no listed mode


class SafetyFilter:
    """Changes a wanted input as little as possible, so that the next state stays in an invariant set.

    Where the problem has a gain, the filter acts on the plant without it. Several threads may call one
    filter, and it can be pickled.

    Args:
        problem: The plant and its limits.
        safe: An invariant set for it.
        verify: Whether to verify the set first.
        decay: The share of the room `1 - gauge` that one step may use up. A small one brakes early and gently. Where
            no input can do that, the filter gives the lowest next gauge.

    Examples:
        >>> guard = pwse_refine.SafetyFilter(problem, safe)
        >>> guard([0, 0], [0.25]).tolist()
        [0.25]
    """

    def __init__(self, problem: Problem, safe: ConvexSet, *, verify: bool = True, decay: float | None = None) -> None:
        self._decay = checked_decay(decay)
        plant = filtered_plant(problem, safe, verify)
        self._plant = plant
        self._safe = safe
        self._frame = safe.frame
        self._inputs = AdmissibleInputs(plant.input.H, plant.input.h)
        self._middle = plant.disturbance.middle
        self._pushes = pushes = unseen_pushes(plant)
        quick = known_kind_of(safe).quick_filter_step
        self._quick: QuickStep | None = None if quick is None else loaded(quick).of(safe, plant, pushes)
        self._worst = [worst_case(safe, own) for own in pushes]
        self._worst[0](np.ones(plant.n), 1.0)  # builds the set's tables now, and not in the first step

    def __call__(
        self,
        x: ArrayLike,
        wanted: ArrayLike,
        mode: int | ArrayLike | None = None,
        *,
        outside: Literal["raise", "closest"] = "raise",
        w: ArrayLike | None = None,
    ) -> Array:
        """Filter one input.

        Args:
            x: The state. With a delay or a limit on the input's change, it includes the past inputs.
            wanted: The input that the controller asks for.
            mode: The mode, counted from 0. It is required where there are several and the mode is known. Where
                the modes share B, it may be a weight for each of them, for their mixture.
            outside: What to do with a state outside the set: "raise", or give the input that brings the next
                state "closest" to the set.
            w: The disturbance, where it is measured.

        Returns:
            The safe input nearest to `wanted`, in the Euclidean norm. It obeys its limits exactly.

        Raises:
            OutsideSetError: The gauge of x is above 1 + 1e-6.

        Examples:
            >>> pwse_refine.SafetyFilter(problem, safe)([0, 0], [5]).round(3).tolist()
            [1.0]
        """
        plant = self._plant
        x = checked_vector(x, "x", plant.n)
        wanted = checked_vector(wanted, "wanted", plant.m)
        if outside not in ("raise", "closest"):
            raise InputError(f"outside: expected 'raise' or 'closest', got {outside!r:.40}")
        tolerance = float(self._safe.tolerance_at(x, OUTSIDE))
        steps = self._steps(x, mode, self._disturbance(w), OUTSIDE / tolerance)
        level = 1.0
        if self._decay < 1:
            gauge = self._safe.gauge_above(x, 0.0)
            level -= (1 - self._decay) * max(0.0, 1 - gauge)
        if outside == "raise" and level == 1:
            self._require_inside(x, 1 + tolerance)
        inputs = self._inputs
        if len(plant.joint.h):
            inputs = inputs.at_state(plant.joint.H[:, plant.n :], plant.joint.h, plant.joint.H[:, : plant.n], x)
        # A quick step aims inside the set by a share of the distance to the centre, so that must be short.
        if self._quick and tolerance > OUTSIDE / 100 and steps[0].mode != _MIXED:
            u = self._quick.nearest(steps, wanted, inputs, level)
            if u is not None:
                return u
        return filtered(steps, wanted, inputs, self._frame, level)

    def _disturbance(self, w: ArrayLike | None) -> Array:
        """As far as it is known: the measured value, or the middle of its range."""
        disturbance = self._plant.disturbance
        if w is None and disturbance.measured:
            raise InputError("w: this set relies on the controller seeing the disturbance, so give w=")
        if w is not None and not disturbance.measured:
            raise InputError("w: the problem has no measured disturbance; set disturbance.measured, or leave w out")
        return self._middle if w is None else checked_vector(w, "w", disturbance.size)

    def _steps(self, x: Array, mode: Any, w: Array, zoom: float) -> list[Step]:
        """One for each mode that the input must serve."""
        if not isinstance(mode, list | tuple) and not np.ndim(mode):
            return [self._step(x, k, w, zoom) for k in checked_mode(self._plant, mode)]
        # The same mixture of the modes' own safe inputs is safe, since the set is convex and they share B.
        weights = checked_mixture(self._plant, mode)
        steps = [self._step(x, int(k), w, zoom) for k in np.flatnonzero(weights)]
        free = weights[weights > 0] @ np.array([step.free for step in steps])
        if all(np.array_equal(self._pushes[step.mode], self._pushes[steps[0].mode]) for step in steps):
            return [replace(steps[0], free=free)]
        worst = worst_case(self._safe, np.tensordot(weights, self._pushes, 1))
        return [Step(free, steps[0].B, worst, zoom, _MIXED)]

    def _step(self, x: Array, k: int, w: Array, zoom: float) -> Step:
        plant = self._plant
        A, B = plant.modes[k]
        free = A @ x - self._safe.center + plant.offsets[k] + plant.disturbance.E[k] @ w
        return Step(free, B, self._worst[k], zoom, k)

    def _require_inside(self, x: Array, level: float) -> None:
        if self._quick and self._quick.covers(x - self._safe.center, level):
            return
        if (gauge := self._safe.gauge_above(x, level)) > level:
            raise OutsideSetError(
                f"x: the state is outside the set, at gauge {gauge:.7g}; outside='closest' steers back"
            )


def require_proved(problem: Problem, safe: ConvexSet, verify: bool = True) -> None:
    if not isinstance(problem, Problem):
        raise InputError("problem: expected a Problem; it comes first, as in SafetyFilter(problem, safe)")
    if not isinstance(safe, ConvexSet):
        raise InputError("safe: expected a set, such as load_set returns or a result holds")
    if (verify or safe.n != problem.n) and not (verdict := verifier.verify(problem, safe)):
        raise InputError(f"safe: the set is not proved invariant for this problem: {verdict}")


def filtered_plant(problem: Problem, safe: ConvexSet, verify: bool) -> Problem:
    """The plant that a filter on this set acts on."""
    if isinstance(problem, Problem) and problem.open_loop.m == 0:
        raise InputError("problem: the system has no input to filter")
    require_proved(problem, safe, verify)
    return problem.open_loop


def unseen_pushes(plant: Problem) -> Array:
    """What each mode's disturbance adds beyond the known part."""
    return np.zeros((len(plant.modes), 1, 1, plant.n)) if plant.disturbance.measured else plant.disturbance.spread


def checked_decay(decay: object) -> float:
    """None means 1: a step may use up all the room."""
    share = 1.0 if decay is None else number(decay, "decay")
    if not 0 < share <= 1:
        raise InputError(f"decay: expected a share above 0 and up to 1, got {share:g}")
    return share


def checked_mode(plant: Problem, mode: int | None) -> list[int]:
    """The modes that the input must serve."""
    count = len(plant.modes)
    if mode is None and count > 1 and plant.mode_known and plant.m:
        raise InputError("mode: this set relies on the controller seeing the mode, so give mode=")
    return list(range(count)) if mode is None else [whole_number(mode, "mode", 0, count - 1)]


def checked_mixture(plant: Problem, given: ArrayLike) -> Array:
    weights = checked_vector(given, "mode", len(plant.modes))
    if weights.min() < -1e-12 or abs(weights.sum() - 1) > 1e-9:
        raise InputError("mode: the weights of a mixture must not be negative, and must sum to 1")
    weights = weights.clip(0) / weights.clip(0).sum()
    used = [plant.modes[k][1] for k in np.flatnonzero(weights)]
    if not all(np.array_equal(B, used[0]) for B in used):
        advice = "set mode_known = false and " * plant.mode_known + "leave mode out"
        raise InputError(
            "mode: these modes differ in B, so a mixture of their safe inputs need not be safe for their mixture; "
            + advice
        )
    return np.asarray(weights)


def checked_vector(given: ArrayLike, field: str, size: int) -> Array:
    entries = real_array(given, field).ravel()
    if len(entries) != size:
        raise InputError(f"{field}: expected {size} entries, got {len(entries)}")
    return entries
