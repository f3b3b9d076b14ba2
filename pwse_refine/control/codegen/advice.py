"""What to change in the problem file, so that the next run's set has room for single precision."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import expm

from pwse_refine.check.arithmetic.rationals import rounded
from pwse_refine.control.admissible import AdmissibleInputs
from pwse_refine.control.codegen.doubts import Doubts
from pwse_refine.control.codegen.parts import Part
from pwse_refine.control.joint_limits import limits_on_change
from pwse_refine.numerics.arrays import Array
from pwse_refine.prepare.equilibria import without_drift
from pwse_refine.problem.model import Model
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.relaxation import relaxed
from pwse_refine.problem.sampling import added_columns
from pwse_refine.problem.uncertainty import support_of_sum
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.hull import MOST_HULL_OUTCOMES

_SPARE = 2.0  # since the next set needs a somewhat different room
_SPARE_FOR_CELLS = 5.0  # a piecewise set's goes by its thinnest cell, which differs much from run to run
_MOST_ROOM = 0.3
_MOST_OF_A_STEP = 0.25  # a further disturbance that is larger than this share of a state's fastest step leaves no set
_TRUE_PROBLEM = "the true problem as --problem"
_WELL_INSIDE = 0.999  # a gauge


def how_to_make_room(problem: Problem, safe: ConvexSet, parts: list[Part], doubts: Doubts, room: float) -> str:
    has_cells = any(part.kind == "PIECEWISE" for part in parts)
    room *= _SPARE_FOR_CELLS if has_cells else _SPARE
    if not problem.disturbance.varies and _may_contract(problem):
        return _by_contraction(problem, safe, room) if room < _MOST_ROOM else "keep double"
    plant = problem.open_loop
    stated = len(problem.table["state"]["names"])
    if plant.n > stated + plant.m:
        return "no disturbance makes room on the past inputs of a longer delay than 1, so keep double"
    reaches = doubts.extent[:stated] + _for_past_inputs(plant, doubts.extent, stated)
    most = _MOST_OF_A_STEP * _fastest_steps(plant, doubts.extent)[:stated]
    lost = _lost_within_a_sample(problem)[:stated]
    widths = room * reaches + lost
    if (widths <= most).all() and all(_gains_room(plant, part, stated) for part in parts):
        advice = f"run again with {_as_in_the_file(problem, widths)}, and then give codegen {_TRUE_PROBLEM}"
        needs_much = any(part.kind in ("HULL", "PIECEWISE") for part in parts)
        return f"{advice}; if that fails, take the polytope, which needs far less" if needs_much else advice
    widths = 2 * _SPARE * doubts.room([]) * reaches + lost  # a polytope may be steeper than this set
    if (widths <= most).all() and any(part.kind != "POLYTOPE" for part in parts):
        return (
            f"this kind of set cannot be given one, so run again with {_as_in_the_file(problem, widths)}, and then "
            f"give codegen --set polytope, and {_TRUE_PROBLEM}"
        )
    return "the plant moves too little in a step to be given one, so keep double"


def _may_contract(problem: Problem) -> bool:
    """That needs an equilibrium of every mode, which every node's set holds."""
    return bool(problem.contraction) or without_drift(Model.of(problem)) is not None


def _lost_within_a_sample(problem: Problem) -> Array:
    """For each state, what the enclosure of a changing disturbance adds to the held one.

    A wider disturbance is enclosed in another way. It is sure to hold this enclosure only if it covers that much more.
    """
    if "changes" not in problem.table.get("between_samples", ()):
        return np.zeros(problem.n)
    posed, stated = (rounded(form.disturbance.summands) for form in (problem, relaxed(problem)))
    is_users = ~added_columns(problem.disturbance.limits)
    beyond = (_ends(posed) - _ends(stated) * is_users).max(axis=0).clip(0)
    return np.asarray((np.abs(problem.disturbance.E) @ beyond).max(axis=0))


def _ends(summands: Array) -> Array:
    """How far each disturbance reaches, up and down."""
    axes = np.eye(summands.shape[2])
    return np.array([support_of_sum(summands, axes), support_of_sum(summands, -axes)])


def _gains_room(plant: Problem, part: Part, stated: int) -> bool:
    """Whether a run with a further disturbance finds such a part, and its room can then be proved."""
    if part.kind in ("HULL", "PIECEWISE") and plant.n > stated:
        return False
    if part.kind != "HULL":
        return True
    modes = max(len(at_node.modes) for at_node in plant.at_nodes)
    return bool(modes * part.fields["corners"] * 2**part.dimension <= MOST_HULL_OUTCOMES)


def _fastest_steps(plant: Problem, extent: Array) -> Array:
    """Roughly, for each state."""
    inputs = AdmissibleInputs(plant.input.H, plant.input.h)
    halves = ((inputs.upper - inputs.lower) / 2).clip(None, 1e100)
    return np.asarray(np.max([np.abs(A - np.eye(plant.n)) @ extent + np.abs(B) @ halves for A, B in plant.modes], 0))


def _as_in_the_file(problem: Problem, widths: Array) -> str:
    """`widths` are for one step. A run keeps only the sampled plant, but with it each mode's A in continuous time."""
    what = "the states"
    if matrices := problem.table.get("exact", {}).get("continuous"):
        what = "the states' derivatives"
        widths = np.max([_as_rates(np.array(A), problem.sample_time or 1.0, widths) for A in matrices], axis=0)
    listed = ", ".join(f"{_rounded_up(width, 2):.2g}" for width in widths)
    return f"a further disturbance on {what}, of up to [{listed}] each way"


def _by_contraction(problem: Problem, safe: ConvexSet, room: float) -> str:
    """A contraction is about the origin, unless the problem names a centre."""
    factor = f"contraction = {1 - _rounded_up(room, 2):.9g}"
    is_origin_inside = all(node_set.gauge(np.zeros(safe.n)) < _WELL_INSIDE for node_set in safe.nodes)
    if problem.center is None and problem.is_plain and (problem.offsets.any() or not is_origin_inside):
        return f"run again with an equilibrium well within the limits as center, and with {factor}"
    return f"run again with {factor}"


def _for_past_inputs(plant: Problem, extent: Array, stated: int) -> Array:
    """A file cannot disturb a past input. So the states get what an error in it adds up to, until it can be undone."""
    past = extent[stated:]
    if not len(past):
        return np.zeros(stated)
    steps = np.ones(plant.m)
    is_change = limits_on_change(plant)
    for row, bound in zip(plant.joint.H[is_change, plant.n :], plant.joint.h[is_change], strict=True):
        if bound > 0:
            steps = np.maximum(steps, 1 + 2 * np.abs(row) * past / bound)
    effect = np.max([np.abs(A[:stated, stated:] + B[:stated]) for A, B in plant.modes], axis=0)
    return np.asarray(effect @ (steps * past))


def _as_rates(A: Array, period: float, widths: Array) -> Array:
    """A box of derivatives that, held over a sample, can move the state anywhere in the box with these half widths."""
    n = len(A)
    held = expm(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]) * period)[:n, n:]
    return np.asarray(np.abs(np.linalg.inv(held)) @ widths)


def _rounded_up(value: float, digits: int) -> float:
    if not value:
        return 0.0
    unit = 10.0 ** (math.floor(math.log10(value)) + 1 - digits)
    return math.ceil(value / unit) * unit
