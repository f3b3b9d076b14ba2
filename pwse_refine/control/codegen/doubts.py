"""What single precision can cost the C filter, at its worst over the set, as a share of the gauge."""

from __future__ import annotations

import numpy as np

from pwse_refine.control.codegen import tables
from pwse_refine.control.codegen.parts import Part
from pwse_refine.control.codegen.precision import SINGLE
from pwse_refine.control.nearest import nearest_point
from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.solvers.lp import LinearProgram
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.uncertainty import spread_of
from pwse_refine.sets.base import ConvexSet

_STEEPEST = 1e15  # of the gauge along a state. Up to this, what underflows is far below the other rounding.
_MOST_FOR_LIMITS = 0.05
_TOO_NARROW = "float: the limits on the input are too narrow for the rounding of their own numbers; keep double"
_SPARE = 1.001  # for the error of the support function


class Doubts:
    """`extent` is how far each state that the gauge sees gets from the centre, at any node."""

    def __init__(self, plant: Problem, safe: ConvexSet, parts: list[Part]) -> None:
        self._plant = plant
        self._safe = safe
        self._slopes = np.max([part.state_slopes for part in parts], axis=0)
        if self._slopes.max() > _STEEPEST:
            raise InputError("float: the set is too small for single precision; choose other units")
        self.extent = np.where(self._slopes > 0, _extent(safe), 0.0)
        if np.isinf(self.extent).any():
            raise InputError(
                "float: the set is unbounded, so the rounding of its states has no bound; limit every state"
            )
        limits = tables.limit_arrays(plant, safe, SINGLE)
        costs = [self._at_limits(node, limits) for node in range(plant.graph.count)]
        self.for_limits = max(share for share, _ in costs)
        self._next_from_centre = max(gauge for _, gauge in costs)

    def room(self, parts: list[Part]) -> float:
        """A cut aims below the level by twice the doubt about it, and the check adds that doubt."""
        doubt = max(self._of_step(*edge) for edge in self._plant.edges)
        doubt += SINGLE.curved_rounding(parts) + max(map(SINGLE.gauge_doubt, parts), default=0.0)
        return 3 * doubt + SINGLE.least_aim + self.for_limits * self._next_from_centre

    def _of_step(self, start: int, end: int, mode: int) -> float:
        plant = self._plant
        extent = self.extent
        disturbance = plant.disturbance
        A = plant.modes[mode][0]
        center = self._safe.nodes[start].center
        largest_w = np.abs(disturbance.middle) + np.abs(np.asarray(disturbance.summands, float)).max(axis=1).sum(axis=0)
        state = extent + (extent + np.abs(center)) / (plant.n + plant.m)
        drift = A @ center - self._safe.nodes[end].center + plant.offsets[mode]
        free = np.abs(A) @ state + np.abs(drift) + 2 * np.abs(disturbance.E[mode]) @ largest_w
        # A safe input's push is at most what it undoes, plus the set's extent. The caller rounds the state.
        errors = SINGLE.step_rounding(plant) * (2 * free + extent) + SINGLE.epsilon * np.abs(center)
        return float(self._slopes @ errors)

    def _at_limits(self, node: int, limits: dict[str, Array]) -> tuple[float, float]:
        """The filter moves each limit in by its rounding, and on the set's boundary that may leave no safe input.

        But mix a state of the set and its input with the centre and an input that is deep within the limits there.
        Returns the share of the centre that makes up for the rounding, and the next gauge from the centre.
        """
        center = self._safe.nodes[node].center
        J, G, h, usual = (
            limits[name][node] for name in ("limits_on_state", "limits_on_input", "limit_bounds", "usual_sizes")
        )
        if not usual.any():
            return 0.0, 0.0
        sizes = np.abs(h) + np.abs(J) @ (np.abs(center) + self.extent) + usual
        sizes = np.where(usual > 0, sizes, 0.0)
        room = h - J @ center
        last = np.eye(G.shape[1] + 1)[-1]
        depth = LinearProgram(np.vstack([np.c_[G, sizes], last]), np.r_[room, 1.0]).maximum(last) / 2
        rounding = 3 * SINGLE.step_rounding(self._plant)
        if not depth * _MOST_FOR_LIMITS > rounding:
            raise InputError(_TOO_NARROW)
        return rounding / depth, self._gauge_from_centre(node, G, room - depth * sizes)

    def _gauge_from_centre(self, node: int, G: Array, room: Array) -> float:
        """Under the worst disturbance, and an input with `Gu <= room` that keeps the next state near the centre."""
        plant = self._plant.at_nodes[node]
        ends = [self._safe.nodes[end] for end in self._plant.graph.successors[node]]
        center = self._safe.nodes[node].center
        B = np.array([B for _, B in plant.modes])
        free = np.array([A @ center - end.center for (A, _), end in zip(plant.modes, ends, strict=True)])
        free += plant.offsets + plant.disturbance.E @ plant.disturbance.middle
        holding = np.linalg.lstsq(np.concatenate(self._slopes[:, None] * B), -(self._slopes * free).ravel())[0]
        u = nearest_point(holding, G, room)
        if u is None:
            raise InputError(_TOO_NARROW)
        disturbed = np.abs(spread_of(plant.disturbance)).max(axis=2).sum(axis=1)
        return float(((np.abs(free + B @ u) + disturbed) @ self._slopes).max())


def _extent(safe: ConvexSet) -> Array:
    axes = np.eye(safe.n)
    reaches = [
        (node_set.support(axes) - node_set.center, node_set.support(-axes) + node_set.center) for node_set in safe.nodes
    ]
    return np.asarray(_SPARE * np.max(reaches, axis=(0, 1)))
