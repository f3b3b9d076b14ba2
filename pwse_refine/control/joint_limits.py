"""The limits that tie the input to the state, and which of them give way where they conflict. The C code agrees."""

from __future__ import annotations

import numpy as np

from pwse_refine.check.arithmetic.rationals import product
from pwse_refine.control.admissible import ROUNDING, AdmissibleInputs
from pwse_refine.control.nearest import nearest_point
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.problem import Problem

_FAR = 1e6  # times a row's excess: a point that far down its slope is projected to where the row is lowest
_THICKNESS = 1e-13  # of what a row that gives way leaves, relative to the size of its terms


def limits_on_change(plant: Problem) -> Array:
    """For each joint row `Jx + Gu <= h`, whether it limits the input's change: then the next `Jx` is `-Gu`."""
    J, G = np.hsplit(plant.joint.H, [plant.n])
    is_change = np.ones(len(J), bool)
    for A, B in plant.modes:
        is_change &= ~(J @ A).any(axis=1) & ~(J @ B + G).any(axis=1)
    return is_change


class JointLimits:
    """The input's own limits, and `Jx + Gu <= h`."""

    def __init__(self, plant: Problem) -> None:
        self.inputs = AdmissibleInputs(plant.input.H, plant.input.h, plant.input.unrounded)
        self._joint = joint = plant.joint
        self._J, G = np.hsplit(joint.H, [plant.n])
        self._rows = np.vstack([plant.input.H, G])
        self._unrounded = None
        if plant.input.unrounded is not None or joint.unrounded is not None:
            self._unrounded = np.vstack([plant.input.exact_H, joint.exact_H[:, plant.n :]])
        is_change = limits_on_change(plant)
        self._ranks = [len(plant.input.h) + np.flatnonzero(chosen) for chosen in (is_change, ~is_change)]

    def at(self, x: Array) -> tuple[AdmissibleInputs, bool]:
        """The inputs that are allowed at this state, and whether they keep every limit."""
        joint = self._joint
        if not len(joint.h):
            return self.inputs, True
        # It aims inside, for the rounding of `Jx` here and in the user's code.
        aim = ROUNDING * (np.abs(joint.h) + np.abs(self._J) @ np.abs(x))
        room = np.r_[self.inputs.h, joint.h - self._J @ x - aim]
        if nearest_point(self.inputs.middle, self._rows, room) is not None:
            return self._inputs(room), True
        exact = np.r_[self.inputs.h, joint.tightened(product(joint.exact_H[:, : len(x)], x)).h]
        if nearest_point(self.inputs.middle, self._rows, exact) is not None:
            return self._inputs(exact), True
        return self._inputs(self._given_way(exact)), False

    def _inputs(self, room: Array) -> AdmissibleInputs:
        return AdmissibleInputs(self._rows, room, self._unrounded, self.inputs)

    def _given_way(self, stated: Array) -> Array:
        """The limits on the change come first. Within a rank, each row that can still be kept is kept, and each of
        the others is then passed as little as it can be."""
        room = stated.copy()
        is_set = np.arange(len(room)) < len(self.inputs.h)
        u = self.inputs.middle
        for rank in self._ranks:
            for row in rank:
                is_set[row] = True
                nearest = nearest_point(u, self._rows[is_set], room[is_set])
                if nearest is None:
                    is_set[row] = False
                else:
                    u = nearest
            for row in rank[~is_set[rank]]:
                slope = self._rows[row]
                far = u - _FAR * max(slope @ u - room[row], 0.0) * slope / (slope @ slope)
                nearest = nearest_point(far, self._rows[is_set], room[is_set])
                u = u if nearest is None else nearest
                room[row] = max(room[row], slope @ u + _THICKNESS * (np.abs(slope) @ np.abs(u) + abs(room[row])))
                is_set[row] = True
        return room
