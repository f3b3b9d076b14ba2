"""What rounding costs the C filter, and whether the set has room for that.

The C code bounds its rounding as it runs, and reports success only if the next gauge is at most 1 all the same. Here
the same bounds are taken at their worst over the set. With that much room, a state of the set has an input that passes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.certify.verifier import verify
from pwse_refine.codegen.parts import Part
from pwse_refine.errors import InputError
from pwse_refine.sets.base import ConvexSet
from pwse_refine.systems.modes import Mode
from pwse_refine.systems.problem import Problem
from pwse_refine.systems.sampling import with_more_disturbances


@dataclass(frozen=True)
class Precision:
    name: str  # of the C type
    suffix: str  # of its literals and functions
    epsilon: float  # twice the largest relative error of one operation
    gauge_tolerance: float  # of the gauges that are found by iteration
    least_aim: float  # how far below the level a cut aims
    largest: float  # beyond this a state is refused, so that no square overflows
    far: float  # times the inputs' size: a wish beyond that is drawn in

    def step_rounding(self, problem: Problem) -> float:
        """Of a next state and its image in a part, relative to the sizes of the terms. It covers the data's too."""
        return (2 * problem.n + problem.m + problem.disturbance.size + 6) * self.epsilon / 2

    def curved_rounding(self, parts: list[Part]) -> float:
        """Of the last sums in a curved part's gauge, relative to that gauge."""
        terms = (part.slope * (part.dimension + 4) * _reach(part) for part in parts if part.kind != "POLYTOPE")
        return max(terms, default=0.0) * self.epsilon


DOUBLE = Precision("double", "", 2.0**-52, 2e-11, 1e-10, 1e100, 1e7)
SINGLE = Precision("float", "f", 2.0**-23, 3e-4, 1e-6, 1e12, 1e3)


def needed_room(problem: Problem, safe: ConvexSet, parts: list[Part], precision: Precision) -> float:
    """A share of the gauge. A cut aims below the level by twice the doubt about it, and the check adds that doubt."""
    plant = problem.open_loop
    extent = _extent(safe)
    slopes = np.max([part.state_slopes for part in parts], axis=0)
    if (np.isinf(extent) & (slopes > 0)).any():
        raise InputError("float: the set is unbounded, so the rounding of its states has no bound; limit every state")
    extent[slopes == 0] = 0
    largest_w = np.abs(plant.disturbance.middle) + np.abs(np.asarray(plant.disturbance.summands, float)).max(
        axis=1
    ).sum(axis=0)
    errors = []
    for start, end, mode in plant.edges:
        A = plant.modes[mode][0]
        center = safe.nodes[start].center
        state = extent + (extent + np.abs(center)) / (plant.n + plant.m)
        drift = A @ center - safe.nodes[end].center + plant.offsets[mode]
        free = np.abs(A) @ state + np.abs(drift) + 2 * np.abs(plant.disturbance.E[mode]) @ largest_w
        # A safe input's push is at most what it undoes, plus the set's extent.
        errors.append(precision.step_rounding(plant) * slopes @ (2 * free + extent))
    doubt = max(errors) + precision.curved_rounding(parts) + max(_gauge_doubt(part, precision) for part in parts)
    return float(3 * doubt + precision.least_aim)


def require_room(problem: Problem, safe: ConvexSet, room: float) -> None:
    """From each state of the set, some input must reach a gauge of `1 - room`. The verifier decides."""
    if problem.disturbance.varies:
        widths = room * _extent(safe)
        if not (np.isfinite(widths).all() and verify(_with_box(problem, widths), safe).proved):
            listed = ", ".join(f"{1.5 * width:.2g}" for width in widths)
            raise InputError(
                f"float: rounding can cost {room:.2g} of the gauge, and the set has no such margin. Run again with a "
                f"further disturbance on the states, of up to [{listed}] each way, and then give codegen the true "
                "problem as --problem"
            )
        return
    contraction = problem.contraction or 1.0
    if contraction > 1 - room and not (room < 0.5 and verify(problem.contracting_by(1 - room), safe).proved):
        advice = f"run again with contraction = {1 - float(f'{1.5 * room:.1g}'):.6g}" if room < 0.1 else "keep double"
        raise InputError(f"float: rounding can cost {room:.2g} of the gauge, and the set has no such margin; {advice}")


def _with_box(problem: Problem, widths: Array) -> Problem:
    """The box holds the set times the room. So a set that is invariant with it leaves the true plant that room."""
    modes = tuple(
        Mode(type(mode.step).joined([mode.step, np.eye(problem.n)], axis=1), mode.m) for mode in problem.system.modes
    )
    names = [f"rounding {k}" for k in range(problem.n)]
    limits = with_more_disturbances(problem.disturbance.limits, names, widths)
    return problem.derived(replace(problem.system, modes=modes), center=problem.center, disturbance=limits)


def _extent(safe: ConvexSet) -> Array:
    """How far each state gets from the centre, at any node."""
    axes = np.eye(safe.n)
    reaches = [(own.support(axes) - own.center, own.support(-axes) + own.center) for own in safe.nodes]
    return np.asarray(1.001 * np.max(reaches, axis=(0, 1)))


def _reach(part: Part) -> float:
    """How far a curved part reaches in its own coordinates, roughly from above."""
    if part.kind != "HULL":
        return 2.0
    return float(
        (np.linalg.norm(part.fields["roots"], axis=(1, 2)) + np.linalg.norm(part.fields["offsets"], axis=1)).max()
    )


def _gauge_doubt(part: Part, precision: Precision) -> float:
    """By how much the part's bound from above may exceed the one from below, at a gauge of 1."""
    iterated = precision.gauge_tolerance * (part.kind == "HULL" or part.fields.get("core_scale") == 0)
    if part.kind != "PIECEWISE":
        return iterated
    size = part.fields["longest_ray"] + 2 * part.slope
    slope_left = (2 + (part.dimension + 2) / 2) * precision.epsilon * size
    return float(iterated + 2 * slope_left * part.fields["thinness"].max() * part.slope)
