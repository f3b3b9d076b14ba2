"""Explicit viability iterates: `X`, `X ∩ Pre(X)`, and so on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.numerics.geometry.halfspaces import Halfspaces, NoInterior
from pwse_refine.numerics.solvers.lp import LinearProgram
from pwse_refine.problem.model import Model

_MOST_STEPS = 600
_MOST_OUTCOMES = 16
_STALLED = 1e-4


@dataclass(frozen=True, eq=False)
class Law:
    """Inputs of the form `trim[k] + gains[k] z + directions' v`, with v free."""

    trim: Array
    gains: Array
    directions: Array

    @staticmethod
    def unrestricted(model: Model) -> Law:
        count, n, m = model.B.shape
        return Law(np.zeros((count, m)), np.zeros((count, m, n)), np.eye(m))


Ends = Halfspaces | Sequence[Halfspaces]  # what the next state must reach: the same in every mode, or one for each


def state_input_pairs(model: Model, group: list[int], ends: Ends, law: Law) -> Halfspaces:
    """The (z, v) whose input is admissible and takes z into its end, in each mode of the group, if disturbed."""
    first = group[0]
    inputs = np.c_[law.gains[first], law.directions.T]
    states = np.eye(model.n, inputs.shape[1])
    rows = Halfspaces(model.J @ states + model.G @ inputs, model.g[first] - model.G @ law.trim[first])
    for k in group:
        target = ends if isinstance(ends, Halfspaces) else ends[k]
        step = model.A[k] @ states + model.B[k] @ inputs
        rows &= Halfspaces(
            target.H @ step, target.h - model.uncertainty.support(k, target.H) - target.H @ model.B[k] @ law.trim[first]
        )
    return rows


def predecessor(
    model: Model,
    ends: Ends,
    within: Halfspaces,
    most_facets: int,
    law: Law | None = None,
    most_programs: int = 20_000,
) -> Halfspaces:
    """`within ∩ Pre(ends)`, irredundant."""
    result = within
    for outcome, group in product(model.outcomes(_MOST_OUTCOMES), model.uncertainty.groups):
        rows = state_input_pairs(outcome, group, ends, law or Law.unrestricted(model))
        while rows.H.shape[1] > model.n:
            rows = rows.without_last()
            if extra := rows.H.shape[1] - model.n:
                rows &= Halfspaces(np.pad(within.H, ((0, 0), (0, extra))), within.h)
                rows = rows.irredundant(3 * most_facets, most_programs)
        result &= rows
        if len(result) > 500_000:
            result = result.irredundant(10 * most_facets, most_programs)
    return result.irredundant(most_facets, most_programs)


def lies_in(inner: Halfspaces, outer: Halfspaces, slack: float = 1e-9) -> bool:
    """For unit rows. Those least like the inner polytope's own are tested first, since they fail first."""
    program = LinearProgram(inner.H, inner.h)
    nearest = polytopes.facets_hit(inner.H, outer.H)
    novelty = np.abs(inner.H[nearest] - outer.H).max(axis=1) + inner.h[nearest] - outer.h
    return all(program.maximum(outer.H[row]) <= outer.h[row] + slack for row in np.argsort(-novelty, kind="stable"))


def viability_kernel(
    model: Model, limits: Halfspaces, most_facets: int, most_work: int, tolerance: float = 1e-8
) -> tuple[Halfspaces, bool]:
    """The last iterate within the budget, and whether it is the maximal set: no facet moves by more than the tolerance.

    Work is facets, summed over the steps: a count and not a time, so that every machine stops alike.
    """
    current = limits
    volume = np.inf
    work = 0.0
    effort: float = 6 ** max(0, min(model.n + model.m, 7) - 5) * (3 if model.m > 1 else 1)
    effort = effort if model.n > 2 else effort / 4
    for _ in range(_MOST_STEPS):
        try:
            following = predecessor(model, current, limits, most_facets, most_programs=4000)
            if lies_in(current, following, tolerance):
                return following, True
        except NoInterior:
            raise
        except NumericalError:
            break
        current = following
        before = volume
        volume = polytopes.volume(following.around(following.inner_point()), 256)
        # Once the volume stands still, only a cheap iteration is worth following to its end.
        work += len(current) * effort * (5 if volume > before * (1 - _STALLED) else 1)
        if work > most_work:
            break
    return current, False
