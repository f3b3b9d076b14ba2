"""The SDP for a chain of ellipsoids: each link maps into the next, and the last into the hull so far.

A link is an ellipsoid of states and inputs that holds the origin. It is written as the quadric `Z = [[S, p], [p',
-s]]`, up to a positive factor: the half-space `y.z <= 1` holds it exactly where `(y, 1)' Z (y, 1) <= 0`. With s =
1, its centre is p and its shape is `S + pp'`. Limits are then linear in Z, and a step is a congruence. So a chain
is one SDP. native/chain.c solves it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pwse_refine.methods.hull.problem import HullProblem
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.native.library import call

_THINNEST = 1e-5  # of a link's squared half-axes. A thinner one has a gain that rounding could spoil.


class SolvedChain(NamedTuple):
    links: Array  # the quadrics
    weights: Array  # of the last link on each outcome's targets
    step_duals: Array  # for each link and outcome
    limit_duals: Array  # for each link and limit


class Objective(NamedTuple):
    """For each link with the quadric of states D: `<aim, D> - trace(D stiffness D moment) / 2`."""

    aims: Array
    stiffnesses: Array
    moments: Array


def solved_chain(
    problem: HullProblem, objective: Objective, advance: float, targets: Array, gap: float
) -> SolvedChain | None:
    """Maximise the objective, to the relative `gap`. The first link has a factor up to 1.

    `targets[j]` holds the quadrics of the members that the last link may map into, in outcome j. Each link needs to go
    only the share `advance` of the way to the next.
    """
    length = len(objective.aims)
    outcomes, size, order = problem.steps.shape
    state_entries, link_entries = _unknown_entries(problem)
    rows, columns = link_entries
    # The constraints: the steps, the links' shapes, the limits, the weights, and the first link's factor.
    constants = [
        np.tile(-problem.margin * np.eye(order), (length, outcomes, 1, 1)),
        np.tile(-_THINNEST * np.eye(size - 1), (length, 1, 1)),
        np.zeros((length, len(problem.limits))),
        np.zeros(targets.shape[:2]),
        np.ones(1),
    ]
    on_links = problem.on_state @ objective.aims @ problem.on_state.T
    slope = np.r_[2 * on_links[:, rows, columns].ravel(), constants[3].ravel()]
    flat = np.concatenate([own.ravel() for own in constants])
    x = np.zeros(len(slope))
    duals = np.zeros(len(flat))
    is_solved = call(
        "solve_chain",
        *(length, outcomes, len(problem.limits), targets.shape[1], advance),
        *(size, len(rows), link_entries),
        *(order, state_entries.shape[1], state_entries),
        *(problem.steps, 2 * problem.limits.T[rows] * problem.limits.T[columns], targets),
        *(flat, slope, _curvature(objective, state_entries), gap, problem.margin / 20),
        *(x, duals),
    )
    if not is_solved:
        return None
    links = np.zeros((length, size, size))
    links[:, rows, columns] = x[: length * len(rows)].reshape(length, -1)
    on_steps, _, on_limits, *_ = np.split(duals, np.cumsum([own.size for own in constants]))
    return SolvedChain(
        links + links.mT,
        x[length * len(rows) :].reshape(targets.shape[:2]),
        on_steps.reshape(constants[0].shape),
        on_limits.reshape(constants[2].shape),
    )


def _curvature(objective: Objective, entries: Array) -> Array:
    """The quadratic part of the objective, in the unknowns."""
    rows, columns = entries
    U = objective.stiffnesses
    V = objective.moments
    crossed = U[:, rows][..., columns] * V[:, columns][..., rows]
    straight = U[:, rows][..., rows] * V[:, columns][..., columns] + V[:, rows][..., rows] * U[:, columns][..., columns]
    return np.asarray(crossed + crossed.mT + straight)


def _unknown_entries(problem: HullProblem) -> tuple[Array, Array]:
    """Rows and columns: of the quadric of states, and of the link's, which begins with the same entries."""
    n = problem.model.n
    last = problem.coordinates
    entries = np.array(np.triu_indices(last + 1), np.intc)[:, ::-1]
    if problem.symmetric:
        entries = entries[:, (entries[1] < last) | (entries[0] == last)]
    is_of_states = ((entries < n) | (entries == last)).all(axis=0)
    return entries[:, is_of_states].clip(max=n), np.c_[entries[:, is_of_states], entries[:, ~is_of_states]]
