"""The filter's step on any set. The wanted input is projected onto the limits and the cuts so far.

With one input that is Newton's method.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pwse_refine.check.arithmetic.balls import EPS
from pwse_refine.control.admissible import AdmissibleInputs
from pwse_refine.control.nearest import nearest_point
from pwse_refine.control.worst_case import WorstCase
from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.solvers.lp import LinearProgram

_INSIDE = 1e-10  # how far below the level a cut aims, so that cutting ends
_NEARLY_ON = 1e-8  # a lowest gauge this close to 1 may be 1, for all that the search can tell
_MOST_CUTS = 200
_FAR_OFF = 1e3  # a wish this many times the input leaves much rounding, so the projection is repeated

InputCuts = tuple[Array, Array]  # H and h of `H u <= h`


@dataclass(frozen=True, eq=False)
class Transition:
    """In one mode, the next state is `free + Bu` from the centre, before the disturbance."""

    free: Array
    B: Array
    worst: WorstCase
    zoom: float  # on the gauge's distance from 1, so that tolerances stay small at a limit far from the centre
    mode: int = 0
    sizes: Array | float = 0.0  # of the terms that make up `free`
    generators: Array | None = None  # the disturbance, as far as it is unseen

    def rounding(self, rows: Array, u: Array) -> Array:
        """Of each row's product with the next state."""
        return np.asarray(EPS * (sum(self.B.shape) + 2) * np.abs(rows) @ (self.sizes + np.abs(self.B) @ np.abs(u)))


def filtered(
    steps: list[Transition], wanted: Array, inputs: AdmissibleInputs, frame: Array, level: float
) -> tuple[Array, float]:
    """The nearest input that keeps the next gauge at the level, or as low as it can be; and a bound on that gauge.

    The set is round in `frame`.
    """
    zoom = steps[0].zoom
    rounding = 4 * EPS * zoom
    zoomed = 1 + zoom * (level - 1)
    u = _nearest(steps, wanted, inputs, zoomed, zoomed - max(_INSIDE, rounding))
    if u is not None:
        return u, level
    safest, lowest = _safest(steps, inputs, frame / zoom, zoomed)
    aim = max(1e-12, rounding)
    zoomed = max(lowest, zoomed) + 2 * aim
    if 1 < zoomed < 1 + _NEARLY_ON:
        u = _on_boundary(steps, wanted, inputs, safest, lowest)
        if u is not None:
            return u, 1.0
        return safest, 1 + (lowest - 1) / zoom
    u = _nearest(steps, wanted, inputs, zoomed, zoomed - aim)
    return (safest if u is None else u), 1 + (zoomed - 1) / zoom


def _on_boundary(
    steps: list[Transition], wanted: Array, inputs: AdmissibleInputs, safest: Array, lowest: float
) -> Array | None:
    """Where a set has no margin, a state that the wish has pushed past the boundary may never come back."""
    rounding = 4 * EPS * steps[0].zoom
    for step in steps:
        normals = step.worst(step.free + step.B @ safest, 1.0)[1]
        rounding = max(rounding, step.zoom * step.rounding(normals, safest).max(initial=0))
    for target in ((min(lowest, 1) + 1) / 2, 1 + 4 * rounding):
        u = _nearest(steps, wanted, inputs, max(target + 2 * rounding, 1), target, safest)
        if u is not None:
            return u
    return None


def _cuts(steps: list[Transition], u: Array, level: float) -> tuple[Array, Array]:
    """Gauges of the next state, with the worst among them, and their slopes in u."""
    gauges = []
    slopes = []
    for step in steps:
        worst, normals = step.worst(step.free + step.B @ u, 1 + (level - 1) / step.zoom)
        gauges.append(1 + step.zoom * (worst - 1))
        slopes.append(step.zoom * normals @ step.B)
    return np.concatenate(gauges), np.vstack(slopes)


def projection(wanted: Array, H: Array, h: Array) -> Array | None:
    u = nearest_point(wanted, H, h)
    if u is not None and np.abs(wanted).max() > _FAR_OFF * np.abs(u).max():
        return nearest_point(u, H, h)
    return u


def nearest_by_cutting(
    wanted: Array,
    inputs: AdmissibleInputs,
    first_cuts: InputCuts,
    cuts_at: Callable[[Array], InputCuts | None],
    most_rounds: int = _MOST_CUTS,
    project: Callable[[Array, Array, Array], Array | None] = projection,
) -> Array | None:
    """The first projection at which `cuts_at` gives None. None if the cuts leave no input, or never end."""
    H, h = _joined((inputs.H, inputs.h), first_cuts)
    for _ in range(most_rounds):
        u = project(wanted, H, h)
        if u is None:
            return None
        u = inputs.moved_in(u)
        if (cuts := cuts_at(u)) is None:
            return u
        H, h = _joined((H, h), cuts)
    return None


def _joined(first: InputCuts, second: InputCuts) -> InputCuts:
    return np.concatenate([first[0], second[0]]), np.concatenate([first[1], second[1]])


def _nearest(
    steps: list[Transition],
    wanted: Array,
    inputs: AdmissibleInputs,
    level: float,
    target: float,
    near: Array | None = None,
) -> Array | None:
    """The cuts aim at `target`. The first are made at `near`, since a cut is rounded least where it is made."""

    def cuts_at(u: Array) -> InputCuts | None:
        gauges, slopes = _cuts(steps, u, level)
        is_over = ~(gauges <= level)
        return (slopes[is_over], (target - gauges + slopes @ u)[is_over]) if is_over.any() else None

    if near is None:
        return nearest_by_cutting(wanted, inputs, (inputs.H[:0], inputs.h[:0]), cuts_at)
    gauges, slopes = _cuts(steps, near, level)
    return nearest_by_cutting(wanted, inputs, (slopes, target - gauges + slopes @ near), cuts_at)


def _safest(steps: list[Transition], inputs: AdmissibleInputs, frame: Array, level: float) -> tuple[Array, float]:
    """The input with the lowest next gauge, and that gauge."""
    m = inputs.H.shape[1]
    reach = np.max([np.abs(np.linalg.solve(frame, step.B)).max(axis=0) for step in steps], axis=0)
    scale = 1 / np.where(reach > 0, reach, 1)
    floor = 1 - steps[0].zoom
    last = np.eye(m + 1)[m]
    rows = inputs.H * scale
    sizes = np.linalg.norm(rows, axis=1)
    program = LinearProgram(
        np.vstack([np.c_[rows / sizes[:, None], 0 * sizes], -last]), np.r_[inputs.h / sizes, -floor]
    )
    u = best = inputs.moved_in(inputs.middle)
    lowest = np.inf
    for _ in range(_MOST_CUTS):
        gauges, slopes = _cuts(steps, u, max(level, floor))
        if gauges.max() < lowest:
            best = u
            lowest = float(gauges.max())
        if lowest - floor <= 2e-9 * max(1, lowest):
            break
        program.add(np.c_[slopes * scale, -np.ones(len(slopes))], slopes @ u - gauges)
        try:
            floor = -program.maximum(-last)
        except NumericalError:
            break
        u = inputs.moved_in(program.point[:m] * scale)
    return best, lowest
