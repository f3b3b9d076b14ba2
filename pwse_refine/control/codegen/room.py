"""Have the checker prove that a set has room for the C filter's rounding.

The C code bounds its rounding as it runs, and reports success only if the next gauge is at most 1 all the same. So a
success is safe with or without room. The room shows that each state of the set has an input that passes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.certify.stating import checkable, stated_sets
from pwse_refine.certify.verifier import checked, proofs_for
from pwse_refine.check.errors import Rejection
from pwse_refine.check.proof import Proof
from pwse_refine.check.sets import Pieces
from pwse_refine.check.uses import with_room
from pwse_refine.control.codegen import cores
from pwse_refine.control.codegen.advice import how_to_make_room
from pwse_refine.control.codegen.doubts import Doubts
from pwse_refine.control.codegen.parts import Part
from pwse_refine.control.codegen.precision import SINGLE
from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.problem import Problem
from pwse_refine.sets.base import ConvexSet

_MOST_ROOM = 0.5  # no more is worth a proof


@dataclass(frozen=True, eq=False)
class Room:
    parts: list[Part]  # each summed one says how the filter steers on it
    share: float = 0.0  # from each state of the set, some input reaches a gauge of 1 less this
    for_limits: float = 0.0  # the filter stays this far below 1, so that rounding leaves it an admissible input


def in_double(problem: Problem, safe: ConvexSet, parts: list[Part]) -> Room:
    """It needs no room, so this only chooses how to steer."""
    equal = [cores.on_equal_summand(part) for part in parts]
    if None in equal and not problem.continuous:
        wider = [
            on_core or cores.on_wider_summand(part, np.zeros(safe.n), 1.0)
            for on_core, part in zip(equal, parts, strict=True)
        ]
        is_disturbed = all(part.fields["generators"].any() for part in parts if cores.is_summed(part))
        if None not in wider and is_disturbed and _reaches_cores(problem, safe):
            equal = wider
    return Room([on_core or part for on_core, part in zip(equal, parts, strict=True)])


def in_single(problem: Problem, safe: ConvexSet, parts: list[Part]) -> Room:
    """Raises an `InputError` that says how to make room, unless the verifier proves that there is enough."""
    problem.require_samples("single precision")
    doubts = Doubts(problem.open_loop, safe, parts)
    # A core that grows by this share holds the points times the room too.
    in_cores = doubts.room([cores.with_scale(part, 1.0) for part in parts]) * (1 + max(part.overhang for part in parts))
    equal = [cores.on_equal_summand(part) for part in parts]
    if None in equal:
        widths = in_cores * doubts.extent
        scale = 1 + in_cores - SINGLE.epsilon
        wider = [
            on_core or cores.on_wider_summand(part, widths, scale) for on_core, part in zip(equal, parts, strict=True)
        ]
        if None not in wider and _reaches_cores(_with_room(problem, safe, in_cores, doubts.extent), safe):
            return Room([on_core for on_core in wider if on_core], in_cores, doubts.for_limits)
    steered = [on_core or part for on_core, part in zip(equal, parts, strict=True)]
    room = doubts.room(steered)
    if room < _MOST_ROOM and _has_room(problem, safe, room, doubts.extent):
        return Room(steered, room, doubts.for_limits)
    if _is_proved_through_cores(problem):  # the advice then leads to wider points
        room = in_cores
    advice = how_to_make_room(problem, safe, parts, doubts, room)
    raise InputError(f"float: rounding can cost {room:.2g} of the gauge, and the set has no such margin; {advice}")


def _is_proved_through_cores(problem: Problem) -> bool:
    """Whether the verifier, if it may not search, has only that way to prove a summed set under a disturbance."""
    is_coupled = not problem.mode_known or any(len(at_node.joint.h) for at_node in problem.at_nodes)
    return not is_coupled and not problem.disturbance.measured


def _reaches_cores(problem: Problem, safe: ConvexSet) -> bool:
    """Whether it is proved that from each state some input leads into the core of each summed part."""
    if not _is_proved_through_cores(problem):
        return False
    try:
        return all(map(_steers_into_cores, proofs_for(problem, safe, strict=True, search=False)[1]))
    except Rejection:
        return False


def _steers_into_cores(proof: Proof) -> bool:
    if proof.parts:
        return all(map(_steers_into_cores, proof.parts))
    is_summed = isinstance(proof.goal.start, Pieces) and proof.goal.start.plus.any()
    return not is_summed or (proof.step or {}).get("by") == "into core"


def _has_room(problem: Problem, safe: ConvexSet, room: float, extent: Array) -> bool:
    """Whether from each state of the set some input reaches a gauge of `1 - room`."""
    disturbance = problem.disturbance
    if (problem.contraction or 1.0) <= 1 - room:
        return True
    # A box would be measured too. An input that cancels it may have no room left between several unknown modes.
    is_stretched = not disturbance.varies or (disturbance.measured and not problem.mode_known)
    try:
        harder = problem.contracting_by(1 - room) if is_stretched else _with_room(problem, safe, room, extent)
        return checked(harder, safe, strict=True, search=True).proved
    except Rejection:
        return False


def _with_room(problem: Problem, safe: ConvexSet, room: float, extent: Array) -> Problem:
    return with_room(problem, stated_sets(checkable(safe)), room, extent)
