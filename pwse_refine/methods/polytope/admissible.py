"""Invariant polytopes from the inside: maximal admissible sets of linear gains, then backward steps."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.numerics.geometry.halfspaces import Halfspaces, TooManyFacets
from pwse_refine.numerics.solvers.lp import LinearProgram
from pwse_refine.prepare.gains import Feedback
from pwse_refine.prepare.kernel.iterates import Law, lies_in, predecessor
from pwse_refine.problem.model import Model

_MOST_STEPS = 200
_CONSTANT_STEPS = 30


@dataclass(frozen=True, eq=False)
class InvariantPolytope:
    """Inputs of the form `law` steer all of `rows` into `target`, which lies inside it."""

    rows: Halfspaces
    law: Law
    target: Halfspaces | None  # None for the polytope itself
    volume: float

    @staticmethod
    def measured(rows: Halfspaces, law: Law, target: Halfspaces | None = None) -> InvariantPolytope:
        count = 2 ** (13 if rows.H.shape[1] <= 5 else 16)
        return InvariantPolytope(rows, law, target, polytopes.volume(rows.around(rows.inner_point()), count))


def admissible_set(
    model: Model, limits: Halfspaces, feedback: Feedback, most_facets: int
) -> tuple[InvariantPolytope, int]:
    """The states from which the feedback never breaks a limit, and the number of steps that determine them."""
    closed = model.A + model.B @ feedback.gains
    facets = fresh = _first_rows(model, limits, feedback)
    around = model.moved(feedback.centre, feedback.trim)
    program = LinearProgram(facets, np.ones(len(facets)))
    steps = 0
    while len(fresh):
        count = len(facets)
        steps = steps + 1
        for row in _successors(around, closed, fresh):
            if program.maximum(row) > 1 + 1e-9:
                program.add(row[None], np.ones(1))
                facets = np.vstack([facets, row])
                if len(facets) > 1.5 * most_facets + 50:
                    break
        fresh = facets[count:]
        if len(facets) > 1.5 * most_facets + 50 or np.abs(fresh).max(initial=0) > 1e7:
            raise TooManyFacets("the admissible set has too many facets")
    rows = Halfspaces(facets, 1 + facets @ feedback.centre).irredundant(most_facets)
    return InvariantPolytope.measured(rows, feedback.law(np.zeros((0, model.m)))), steps


def contracted_set(
    model: Model, limits: Halfspaces, feedback: Feedback, most_facets: int, inward: float, symmetric: bool
) -> InvariantPolytope:
    """An invariant part of the admissible set. With several modes most of that set's rows barely cut, and their
    number explodes. So each new row is moved `inward`, by that share of what the slowest mode decays in a step."""
    closed = model.A + model.B @ feedback.gains
    facets = list(_first_rows(model, limits, feedback))
    around = model.moved(feedback.centre, feedback.trim)
    factor = 1 + inward * max(0, 1 - np.abs(np.linalg.eigvals(closed)).max())
    program = LinearProgram(np.array(facets), np.ones(len(facets)))
    waiting = deque(facets)
    needed = []
    while waiting:
        facet = waiting.popleft()
        if program.maximum(facet) < 1 - 1e-9:  # later rows have made it redundant
            continue
        needed += [facet, -facet] if symmetric else [facet]
        for row in _successors(around, closed, facet[None]):
            if program.maximum(row) > 1 + 1e-9:
                waiting.append(factor * row)
                program.add(factor * row[None], np.ones(1), -np.ones(1) if symmetric else None)
        if len(needed) + len(waiting) * (1 + symmetric) > 1.3 * most_facets + 50 or np.abs(facet).max() > 1e7:
            raise TooManyFacets("the admissible set has too many facets")
    F = np.unique(needed, axis=0)
    rows = Halfspaces(F, 1 + F @ feedback.centre).irredundant(most_facets)
    return InvariantPolytope.measured(rows, feedback.law(np.zeros((0, model.m))))


def volume_in_constant_modes(model: Model, limits: Halfspaces, feedback: Feedback) -> float:
    """Of the states that keep the limits for a while if the mode never changes. It bounds the admissible set's."""
    closed = model.A + model.B @ feedback.gains
    rows = [np.tile(_first_rows(model, limits, feedback), (len(closed), 1, 1))]
    for _ in range(_CONSTANT_STEPS):
        rows.append(rows[-1] @ closed)
    return polytopes.volume(np.reshape(rows, (-1, model.n)), 2**11)


def _first_rows(model: Model, limits: Halfspaces, feedback: Feedback) -> Array:
    """The limits under the feedback, as `F (z - centre) <= 1`."""
    if np.abs(np.linalg.eigvals(model.A + model.B @ feedback.gains)).max() > 1 + 1e-9:
        raise NumericalError("the gain does not stabilise")
    first = Halfspaces(limits.H, limits.h - limits.H @ feedback.centre)
    for group in model.uncertainty.groups:
        gain = feedback.gains[group[0]]
        trim = feedback.trim[group[0]]
        first &= Halfspaces(model.J + model.G @ gain, model.g[group[0]] - model.G @ trim - model.J @ feedback.centre)
    first = first[np.linalg.norm(first.H, axis=1) > 1e-12]
    if first.h.min() <= 1e-9:
        raise NumericalError("the centre is on a limit")
    return np.asarray(np.unique(first.H / first.h[:, None], axis=0))


def _successors(around: Model, closed: Array, rows: Array) -> Array:
    """What a state must obey so that the next one obeys these rows, in every mode."""
    room = 1 - np.concatenate([around.uncertainty.support(k, rows) for k in range(len(closed))])
    if room.min() < 1e-6:
        raise NumericalError("the disturbance uses up a limit")
    return np.asarray((rows @ closed).reshape(len(room), -1) / room[:, None])


def stepped_back(
    model: Model, limits: Halfspaces, start: InvariantPolytope, most_facets: int
) -> list[InvariantPolytope]:
    """Ever larger polytopes `X ∩ Pre(S)`, while the facets allow.

    Where freeing all inputs at once gives too many facets, one input is freed and the gain keeps the rest.
    """
    laws = [Law.unrestricted(model)]
    if model.m > 1:
        laws += [Law(start.law.trim, start.law.gains, axis[None]) for axis in np.eye(model.m)]
    found: list[InvariantPolytope] = []
    for law in laws:
        current = start
        work = 0
        for _ in range(_MOST_STEPS):
            if _is_hopeless(model, current.rows, law, most_facets):
                break
            try:
                rows = predecessor(model, current.rows, limits, most_facets, law)
            except NumericalError:
                break
            previous = current
            current = InvariantPolytope.measured(rows, law, current.rows)
            found.append(current)
            work += len(rows)
            if work > 20 * most_facets:
                break
            if lies_in(rows, previous.rows, 1e-6) or _has_settled(found):
                if law is laws[0]:  # no other law can do better
                    return found
                break
        if found and (model.n <= 3 or model.n > polytopes.MOST_HULL_STATES):  # nothing to gain, or too slow
            break
    return found


def _is_hopeless(model: Model, target: Halfspaces, law: Law, most_facets: int) -> bool:
    """In many states, freeing an input multiplies the facets by three or more, and takes long to show it."""
    wide = model.n > polytopes.MOST_HULL_STATES
    rows = len(target) * len(model.uncertainty.groups[0])
    return wide and rows * 3 ** len(law.directions) > 1.5 * most_facets and rows > 100


def _has_settled(found: list[InvariantPolytope]) -> bool:
    """Whether the last four steps, under one law, gained next to nothing."""
    return len(found) > 4 and found[-5].law is found[-1].law and found[-1].volume < 1.0005 * found[-5].volume
