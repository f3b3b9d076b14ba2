"""The states that every mode can hold still, and the inputs that do it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space

from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.numerics.geometry.sphere import directions
from pwse_refine.numerics.solvers.lp import LinearProgram
from pwse_refine.problem.model import Model

FLAT = 1e-7  # less room than this counts as none
ADMISSIBLE = 1e-9  # a point may break a limit by this, which is an LP's error
NO_INTERIOR = 1e-10  # the radius of the largest ball within some limits
LIMIT_WEIGHT = 3.0  # in the choice of units, beside the weight of the dynamics
LOW_LIMIT_WEIGHT = 0.5  # for where a wide limit makes a poor unit
_EMPTY_EQUATION = 1e-12
RANK = 1e-11  # the least singular value that counts, in the equations of the equilibria
_HELD = 1e-10  # the same for the limits that are held
_WANTED_ROOM = 0.1  # of the stillest point
_STILL = 1e-10  # an equilibrium's drift, beside the size of its equation
_ROUNDING = 1e-14
_MIRRORED_LIMIT = 1e-9  # the tolerances of symmetry, by an LP, ...
_MIRRORED_ROW = 1e-10  # ... for a pair of rows, ...
_MIRRORED_SUPPORT = 1e-11  # ... and for the disturbance
_DIRECTIONS = 256  # in which the disturbance is compared


@dataclass(frozen=True, eq=False)
class Equilibria:
    """Moving to the state `states @ c`, with the input `inputs[k] @ c` in mode k, leaves the drift as it is."""

    model: Model
    states: Array
    inputs: Array

    @staticmethod
    def of(model: Model) -> Equilibria:
        equations, picks = _steps(model)
        equations = unit(equations[np.linalg.norm(equations, axis=1) > _EMPTY_EQUATION])
        basis = null_space(equations, rcond=RANK) if len(equations) else np.eye(picks.shape[2])
        return Equilibria(model, basis[: model.n], picks @ basis)

    def holding(self, rows: Array) -> Equilibria:
        """Only the moves c with `rows c = 0`."""
        rows = rows[np.linalg.norm(rows, axis=1) > _HELD]
        basis = null_space(rows, rcond=_HELD) if len(rows) else np.eye(self.dimension)
        return Equilibria(self.model, self.states @ basis, self.inputs @ basis)

    @property
    def dimension(self) -> int:
        return int(self.states.shape[1])

    @property
    def limits(self) -> Halfspaces:
        """On c: the state limits, then each mode's input limits."""
        model = self.model
        on_inputs = model.J @ self.states + model.G @ self.inputs
        return Halfspaces(np.vstack([model.F @ self.states, *on_inputs]), np.r_[model.f, model.g.ravel()])

    def moved_to(self, c: Array) -> Model:
        return self.model.moved(self.states @ c, self.inputs @ c)

    def deepest(self, inputs_too: bool) -> tuple[Array, float]:
        """The equilibrium with the most room to the state limits, and to the input limits on request."""
        limits = self.limits
        last = np.eye(self.dimension + 1)[-1]
        counted = np.where(np.arange(len(limits)) < len(self.model.f), 1.0, float(inputs_too))
        program = LinearProgram(np.vstack([np.c_[limits.H, counted], last]), np.r_[limits.h, 1.0])
        room = program.maximum(last)
        return program.point[:-1], room

    def roomiest(self) -> Array:
        """The deepest equilibrium, where input limits that every equilibrium touches do not count."""
        limits = self.limits
        last = np.eye(self.dimension + 1)[-1]
        c, room = self.deepest(inputs_too=True)
        if room > FLAT or not self.dimension:
            return c
        program = LinearProgram(limits.H, limits.h + FLAT / 100)
        counted = np.array(
            [offset + program.maximum(-row) > FLAT for row, offset in zip(limits.H, limits.h, strict=True)]
        )
        program = LinearProgram(np.vstack([np.c_[limits.H, counted], last]), np.r_[limits.h, 1.0])
        return program.point[:-1] if np.isfinite(program.maximum(last)) else c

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


def least_room(model: Model) -> float:
    """From the centre to any limit, and at most 1."""
    return float(min(model.f.min(initial=1), model.g.min(initial=1)))


def _steps(model: Model) -> tuple[Array, Array]:
    """All modes' steps, as a matrix on the state and one input for each group; and each mode's part of those."""
    (count, n, m) = model.B.shape
    groups = model.uncertainty.groups
    picks = np.zeros((count, m, n + m * len(groups)))
    for index, group in enumerate(groups):
        picks[group] = np.eye(m, picks.shape[2], n + m * index)
    return np.vstack((model.A - np.eye(n)) @ np.eye(n, picks.shape[2]) + model.B @ picks), picks


def stillest(model: Model) -> Model | None:
    """The model seen from the admissible point with the least drift. None if the limits contradict each other."""
    steps, picks = _steps(model)
    drift = model.drift.ravel()
    states = np.eye(model.n, picks.shape[2])
    limits = np.vstack([model.F @ states, *(model.J @ states + model.G @ picks)])
    rows = np.block([[np.vstack([steps, -steps]), -np.ones((2 * len(steps), 1))], [limits, np.zeros((len(limits), 1))]])
    room = np.r_[model.f, model.g.ravel()]
    for share in (_WANTED_ROOM, 0.0):  # off the limits, if that can be
        program = LinearProgram(rows, np.r_[-drift, drift, room - share])
        if np.isfinite(program.maximum(-np.eye(rows.shape[1])[-1])):
            return model.moved(states @ program.point[:-1], picks @ program.point[:-1])
    return None


def without_drift(model: Model) -> Model | None:
    """The model seen from an equilibrium, within the limits or not. None if the modes share none."""
    if not model.drift.any():
        return model
    steps, picks = _steps(model)
    sizes = np.linalg.norm(np.c_[steps, model.drift.ravel()], axis=1).clip(1e-300)
    point = np.linalg.lstsq(steps / sizes[:, None], -model.drift.ravel() / sizes, rcond=RANK)[0]
    moved = model.moved(point[: model.n], picks @ point)
    still = np.abs(moved.drift.ravel()) <= _STILL * sizes + _ROUNDING * np.abs(model.drift).max()
    return replace(moved, drift=np.zeros_like(model.drift)) if still.all() else None


def is_symmetric(model: Model) -> bool:
    """Whether X, each mode's input limits and the disturbance are their own mirror images."""
    for H, h in [(model.F, model.f), *((np.c_[model.J, model.G], g) for g in model.g)]:
        unmatched = _without_opposite(H, h)
        if not unmatched.any():
            continue
        program = LinearProgram(H, h)
        for row, bound in zip(H[unmatched], h[unmatched], strict=True):
            if program.maximum(-row) > bound + _MIRRORED_LIMIT * abs(bound):
                return False
    if not model.uncertainty.moves_centre():
        return True
    Y = directions(model.n, _DIRECTIONS)
    return all(
        np.abs(model.uncertainty.support(k, Y) - model.uncertainty.support(k, -Y)).max() < _MIRRORED_SUPPORT
        for k in range(len(model.A))
    )


def _without_opposite(H: Array, h: Array) -> Array:
    """Which rows have no mirror image among the others. Only those cost an LP."""
    offsets = {tuple(row): offset for row, offset in zip(H.round(13).tolist(), h, strict=True)}
    opposite = np.array([offsets.get(tuple(row), np.inf) for row in (-H).round(13).tolist()])
    return np.asarray(opposite > h + _MIRRORED_ROW * np.abs(h))
