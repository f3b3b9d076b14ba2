"""The filter's step on a hull of ellipsoids.

Any normal with `h(y) = 1` gives a valid cut. So the gauges of the next states are not worked out between two cuts: the
input and the normals, of every mode and corner at once, take their steps in turn and converge together.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from pwse_refine.check.problem.disturbances import corners
from pwse_refine.control.admissible import AdmissibleInputs
from pwse_refine.control.cutting import InputCuts, Transition, nearest_by_cutting, projection
from pwse_refine.control.quick_step import QuickStep
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.ellipsoids import Ellipsoids
from pwse_refine.numerics.geometry.hull_gauge import Damping, Tangents
from pwse_refine.numerics.per_thread import PerThread
from pwse_refine.problem.problem import Problem
from pwse_refine.sets.hull import Hull

_AIM = 2e-9  # below the gauge 1. A run's hull contracts by more, so such an input exists.
_MOST_ROUNDS = 120
_PLAIN_ROUNDS = 3  # of cuts alone, which settle most steps
_NEAR = 1e-2  # a state this close to the boundary may hold the input back
_ON_A_LIMIT = 1e-9
_DAMPING_FOR_A_GAP = 0.2  # the least, as a share of what is not yet known about a gauge
_LAST_MOVE = 1e-4  # of the next states, in a Newton step that ends the search
_NUDGE = 1e-100  # gives the centre a direction


class HullStep(QuickStep):
    def __init__(self, safe: Hull, generators: Array) -> None:
        self._safe = safe
        self._corners = [corners(of_mode) for of_mode in generators]
        self._last: PerThread[list[Tangents]] = PerThread()  # those of the last step, if there was one

    @classmethod
    def of(cls, safe: Hull, plant: Problem, generators: Array) -> HullStep:
        return cls(safe, generators)

    def covers(self, offset: Array, level: float) -> bool:
        """The last step has shown its next states to be inside, and this one is often among them."""
        point = self._safe.to_round @ offset
        if any(tangents.gauges_above(point).min() <= level for tangents in self._last.get(list)):
            return True
        return bool(self._safe.boundary(offset[None], enough=level)[0][0] <= level)

    def nearest(self, steps: list[Transition], wanted: Array, inputs: AdmissibleInputs, level: float) -> Array | None:
        """The normals of the last step give the first cuts."""
        to_round = self._safe.to_round
        ends = [self._corners[step.mode] for step in steps]
        free = np.vstack([step.free + of_step for step, of_step in zip(steps, ends, strict=True)]) @ to_round.T
        B = np.repeat(to_round @ [step.B for step in steps], list(map(len, ends)), axis=0)
        last = self._last.get(list)
        search = _NextStates(self._safe.rounded, free, B, inputs, level, [tangents.Y for tangents in last])
        try:
            u = nearest_by_cutting(wanted, inputs, search.first_cuts(), search.cuts_at, _MOST_ROUNDS, search.projection)
        except (np.linalg.LinAlgError, RuntimeError):  # in a Newton step. The general method does without those.
            u = None
        last[:] = [] if u is None or search.tangents is None else [search.tangents]
        return u


class _NextStates:
    """They are `free + B u`, in the coordinates where the hull is round. Each has a normal that is being improved."""

    def __init__(
        self, hull: Ellipsoids, free: Array, B: Array, inputs: AdmissibleInputs, level: float, known: list[Array]
    ) -> None:
        self._hull = hull
        self._free = free
        self._B = B
        self._level = level
        self._known = known
        self._damping = Damping(*free.shape)
        self.tangents: Tangents | None = None
        self._inputs = inputs
        self._tried: list[Array] = []
        self._is_newton_step = False

    def first_cuts(self) -> InputCuts:
        """Each known normal, with the state that lies furthest along it."""
        normals = np.vstack([self._free[:0], *self._known])
        return self._cuts(normals, (normals @ self._free.T).argmax(axis=1))

    def cuts_at(self, u: Array) -> InputCuts | None:
        self._tried.append(u)
        X = self._free + self._B @ u
        tangents = self.tangents or Tangents(self._hull, self._hull.guessed_normals(X + _NUDGE, self._known))
        above = tangents.gauges_above(X)
        in_doubt = np.flatnonzero(~(above <= self._level))
        if len(in_doubt):
            # The states move too, so a rise alone does not show that a normal is settling.
            gaps = (above - np.vecdot(tangents.Y, X)).clip(0, 1)
            dampings = self._damping.for_step(tangents, X, least=_DAMPING_FOR_A_GAP * gaps)
            tangents = Tangents(self._hull, *tangents.stepped(X, in_doubt, dampings, _AIM / 4))
            above = tangents.gauges_above(X)
        self.tangents = tangents
        if (above <= self._level).all() and self._has_arrived():
            return None
        over = np.flatnonzero(np.vecdot(tangents.Y, X) > self._level - _AIM)
        return self._cuts(tangents.Y[over], over)

    def _has_arrived(self) -> bool:
        """A safe projection onto cuts is the nearest safe input. A safe Newton step may still be on its way there."""
        if not self._is_newton_step:
            return True
        return bool(np.abs(self._B @ (self._tried[-1] - self._tried[-2])).max() < _LAST_MOVE)

    def projection(self, wanted: Array, H: Array, h: Array) -> Array | None:
        """With several inputs, cuts alone close in slowly. The boundary's curvature makes the step Newton's."""
        self._is_newton_step = len(wanted) > 1 and len(self._tried) >= _PLAIN_ROUNDS
        if not self._is_newton_step:
            return projection(wanted, H, h)
        u = self._tried[-1]
        metric = np.eye(len(u)) + self._curvature(u, wanted - u)
        to_input = np.linalg.inv(np.linalg.cholesky(metric)).T
        move = projection((wanted - u) @ to_input, H @ to_input, h - H @ u)
        return None if move is None else u + to_input @ move

    def _curvature(self, u: Array, pull: Array) -> Array:
        """Of the gauges in u, each weighted by the share of the pull that it holds back."""
        tangents = self.tangents
        assert tangents is not None
        reaches = np.vecdot(tangents.Y, self._free + self._B @ u)
        near = np.flatnonzero(reaches > self._level - _NEAR)
        if not len(near):
            return np.zeros((len(u), len(u)))
        slopes, _ = self._cuts(tangents.Y[near], near)
        limits = self._inputs
        binding = limits.H[limits.H @ u >= limits.h - _ON_A_LIMIT * np.abs(limits.H) @ np.abs(u)]
        holding = np.vstack([slopes, binding])
        multipliers, _ = nnls(holding.T, pull, maxiter=100 * len(holding))
        B = self._B[near]
        return np.asarray(np.tensordot(multipliers[: len(near)], B.mT @ tangents.gauge_curvature(near) @ B, 1))

    def _cuts(self, normals: Array, states: Array) -> InputCuts:
        return (normals[:, None] @ self._B[states])[:, 0], self._level - _AIM - np.vecdot(normals, self._free[states])
