"""The states that every mode can hold still, and the inputs that do it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from pwse_refine.arrays import Array, unit
from pwse_refine.geometry.halfspaces import Halfspaces
from pwse_refine.solvers.lp import LinearProgram
from pwse_refine.systems.model import Model


@dataclass(frozen=True, eq=False)
class Equilibria:
    """For a model with no drift: the state `states @ c` is held by the input `inputs[k] @ c` in mode k."""

    model: Model
    states: Array
    inputs: Array

    @staticmethod
    def of(model: Model) -> Equilibria:
        (count, n, m), groups = model.B.shape, model.groups
        picks = np.zeros((count, m, n + m * len(groups)))
        for index, group in enumerate(groups):
            picks[group] = np.eye(m, picks.shape[2], n + m * index)
        equations = np.vstack((model.A - np.eye(n)) @ np.eye(n, picks.shape[2]) + model.B @ picks)
        equations = unit(equations[np.linalg.norm(equations, axis=1) > 1e-12])
        basis = null_space(equations, rcond=1e-11) if len(equations) else np.eye(picks.shape[2])
        return Equilibria(model, basis[:n], picks @ basis)

    @property
    def dimension(self) -> int:
        return int(self.states.shape[1])

    @property
    def limits(self) -> Halfspaces:
        """On c: the state limits, then each mode's input limits."""
        model = self.model
        return Halfspaces(np.vstack([model.F @ self.states, *(model.G @ self.inputs)]), np.r_[model.f, model.g.ravel()])

    def moved_to(self, c: Array) -> Model:
        return self.model.moved(self.states @ c, self.inputs @ c)

    def deepest(self, inputs_too: bool) -> tuple[Array, float]:
        """The equilibrium with the most room to the state limits, and to the input limits on request."""
        limits, last = self.limits, np.eye(self.dimension + 1)[-1]
        counted = np.where(np.arange(len(limits)) < len(self.model.f), 1.0, float(inputs_too))
        program = LinearProgram(np.vstack([np.c_[limits.H, counted], last]), np.r_[limits.h, 1.0])
        room = program.maximum(last)
        return program.point[:-1], room

    def are_endless(self) -> bool:
        """Whether the admissible equilibria reach arbitrarily far states."""
        if not self.dimension:
            return False
        program = LinearProgram(self.limits.H, self.limits.h)
        moving = self.states[np.abs(self.states).max(axis=1) > 1e-6]
        return any(program.maximum(row) == np.inf for row in np.vstack([moving, -moving]))

    def tightest_limit(self) -> int:
        """The state limit that the admissible equilibria can get least far from."""
        if not self.dimension:
            return int(self.model.f.argmin())
        program = LinearProgram(self.limits.H, self.limits.h)
        return int(np.argmin(self.model.f + [program.maximum(-row) for row in self.model.F @ self.states]))

    def middle(self) -> Array:
        """The middle of the admissible equilibria's bounding box, which is their centre if they have one."""
        if not self.dimension:
            return np.zeros(0)
        low, high = LinearProgram(self.limits.H, self.limits.h).extent(self.dimension)
        bounded = np.isfinite(low) & np.isfinite(high)
        return np.asarray((np.where(bounded, low, 0) + np.where(bounded, high, 0)) / 2)


def is_symmetric(model: Model) -> bool:
    """Whether X and each mode's U are their own mirror images."""
    for H, h in [(model.F, model.f), *((model.G, g) for g in model.g)]:
        program = LinearProgram(H, h) if len(h) else None
        if program and any(program.maximum(-row) > bound + 1e-9 * abs(bound) for row, bound in zip(H, h, strict=True)):
            return False
    return True
