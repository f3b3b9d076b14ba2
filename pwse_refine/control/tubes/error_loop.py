"""The error e between the plant and its nominal state, under `u = nominal input + Ke`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from pwse_refine.check.problem.limits import NodeLimits
from pwse_refine.check.problem.modes import System
from pwse_refine.check.tables import Entries
from pwse_refine.check.uses import error_problem
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.uncertainty import spread_of

_THINNEST = 1e-3  # in a direction that no disturbance reaches, lengths are measured against this share of the rest
_LEAST_VARIANCE = 1e-12  # beside the largest


@dataclass(frozen=True, eq=False)
class ErrorLoop:
    """`e+ = (A + BK) e + Ew`."""

    plant: Problem  # with its loop open
    gain: Array

    @cached_property
    def problem(self) -> Problem:
        """With no limits, since what the tube takes from them is the answer."""
        plant = self.plant
        free = System(plant.system.modes, *NodeLimits.none_for(plant.state, plant.input).parts)
        return error_problem(plant.derived(free), Entries({"gain": self.gain, "losses": []}))

    @cached_property
    def steps(self) -> Array:
        return np.array([A + B @ self.gain for A, B in self.plant.modes])

    @cached_property
    def mean_step(self) -> Array:
        return np.asarray(self.steps.mean(axis=0))

    @cached_property
    def rate(self) -> float:
        """The largest spectral radius of a mode, or of their mean."""
        return float(np.abs(np.linalg.eigvals(np.r_[self.steps, self.mean_step[None]])).max())

    @cached_property
    def center(self) -> Array:
        """Where the mean mode rests, under the middle of the disturbance."""
        disturbance = self.plant.disturbance
        return np.linalg.solve(np.eye(self.plant.n) - self.mean_step, disturbance.E.mean(axis=0) @ disturbance.middle)

    @cached_property
    def drifts(self) -> Array:
        """Of each mode, from the centre."""
        disturbance = self.plant.disturbance
        return np.asarray(self.steps @ self.center - self.center + disturbance.E @ disturbance.middle)

    @cached_property
    def generators(self) -> Array:
        """As (mode, summand, vertex, state)."""
        return spread_of(self.plant.disturbance)

    @cached_property
    def frame(self) -> Array:
        """A root of the error's covariance under random vertices, thickened where that is flat."""
        points = self.generators.reshape(-1, self.plant.n)
        covariance = points.T @ points / (len(self.generators) * self.generators.shape[2])
        covariance += self.drifts.T @ self.drifts / len(self.drifts)
        gramian = solve_discrete_lyapunov(self.mean_step, covariance, method="bilinear")
        variances = gramian.diagonal().clip(_LEAST_VARIANCE * gramian.diagonal().max())
        return np.linalg.cholesky((gramian + gramian.T) / 2 + _THINNEST**2 * np.diag(variances))
