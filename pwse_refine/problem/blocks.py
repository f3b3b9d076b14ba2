"""Blocks of states and inputs that no dynamics or limit couples.

A product of sets is invariant if each is invariant for its own block, since each block's input can be chosen alone.
Every block sees the whole range of the disturbance, so one that couples blocks is replaced by its shadows.
"""

from __future__ import annotations

import numpy as np

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact.polyhedra import independent_blocks
from pwse_refine.problem.limits import Limits
from pwse_refine.problem.loops import System
from pwse_refine.problem.modes import Mode
from pwse_refine.problem.problem import Problem


class TiedFactors(InputError):
    def __init__(self, reason: str) -> None:
        self.reason = reason
        super().__init__(f"factors: {reason}")

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return type(self), (self.reason,)


def ties(problem: Problem) -> Array:
    """Rows on (x, u). Each marks the variables that one equation or limit holds together."""
    n = problem.n
    axes = np.eye(problem.n + problem.m)
    steps = np.any([np.c_[A, B] != 0 for A, B in problem.modes], axis=0) + axes[:n]
    return np.vstack([steps, problem.state.H @ axes[:n], problem.input.H @ axes[n:], problem.joint.H]).astype(bool)


def state_blocks(problem: Problem, rows: Array | None = None) -> list[Array]:
    """The states of each block. `rows` on x tie states too."""
    more = np.zeros((0, problem.n)) if rows is None else rows
    blocks = independent_blocks(np.vstack([ties(problem), np.pad(more, ((0, 0), (0, problem.m)))]))
    return [block[block < problem.n] for block in blocks if block[0] < problem.n]


def inputs_of(problem: Problem, states: Array) -> Array:
    """In the order of their columns, so that equal blocks get equal problems. Idle inputs go with the first state."""
    n = problem.n
    blocks = [b for b in independent_blocks(ties(problem)) if np.isin(b, states).any() or (b[0] >= n and 0 in states)]
    variables = np.concatenate(blocks)
    if (tied := np.setdiff1d(variables[variables < n], states)).size:
        raise TiedFactors(f"the problem ties {problem.state.names[tied[0]]} to states of another factor")
    return _by_columns(np.array([B[states] for _, B in problem.modes]), variables[variables >= n] - n)


def factor(problem: Problem, states: Array) -> Problem:
    """The problem of the block with these states, in this order."""
    inputs = inputs_of(problem, states)
    disturbance = problem.disturbance
    acting = [b for b in independent_blocks(disturbance.limits.H) if disturbance.E[:, states][:, :, b].any()]
    generators = _by_columns(disturbance.E[:, states], np.concatenate([np.zeros(0, int), *acting]))
    pairs = np.r_[states, problem.n + inputs]
    constant = problem.n + problem.m
    columns = np.r_[pairs, constant, constant + 1 + generators]
    system = System(
        tuple(Mode(mode.step[np.ix_(states, columns)], len(inputs)) for mode in problem.system.modes),
        _on(problem.state, states),
        _on(problem.input, inputs),
        _on(problem.joint, pairs),
        tuple(A[np.ix_(states, states)] for A in problem.system.continuous),
    )
    center = None if problem.center is None else problem.center[states]
    return problem.derived(system, center=center, disturbance=_on(disturbance.limits, generators))


def _by_columns(M: Array, chosen: Array) -> Array:
    return np.asarray(chosen[np.lexsort(np.concatenate(M)[:, chosen])])


def _on(limits: Limits, variables: Array) -> Limits:
    kept = limits[np.asarray(limits.H[:, variables].any(axis=1))]
    kept = kept.through(np.eye(len(limits.names))[:, variables], tuple(limits.names[k] for k in variables))
    return kept[np.lexsort(np.c_[kept.H, kept.h].T)]
