"""Split a problem into blocks, and find those that are equal."""

from __future__ import annotations

import numpy as np

from pwse_refine.check.lemmas.blocks import factor
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.blocks import state_blocks
from pwse_refine.problem.model import Model
from pwse_refine.problem.problem import Problem
from pwse_refine.sets.piecewise import MOST_FAN_STATES


def split(problem: Problem) -> list[list[Array]]:
    """For each distinct block, the states of each of its copies. Empty where one fan can cover all the states."""
    blocks = state_blocks(problem) if problem.is_plain else []
    if len(blocks) < 2:
        return []
    fan_states = problem.n + problem.m if Model.of(problem).needs_lifting else problem.n
    if fan_states <= MOST_FAN_STATES:
        return []
    roles = _roles(problem)
    copies = dict[object, list[Array]]()
    for block in blocks:
        states = block[np.argsort(roles[block], kind="stable")]
        part = factor(problem, states)
        copies.setdefault((part.fingerprint, None if part.center is None else part.center.tobytes()), []).append(states)
    return list(copies.values())


def _roles(problem: Problem) -> Array:
    """A rank for each state that does not depend on how the states are numbered, by colour refinement."""
    A, B = (np.array(matrices) for matrices in zip(*problem.modes, strict=True))
    H = problem.state.H
    h = problem.state.h
    roles = np.zeros(problem.n, int)
    colours = [(A[:, i, i].tolist(), _entries(B[:, i].T), _entries(H[:, [i]], h)) for i in range(problem.n)]
    for _ in range(problem.n):
        keys = [(colours[i], _entries(A[:, i].T, roles), _entries(A[:, :, i].T, roles)) for i in range(problem.n)]
        roles = np.array([sum(other < key for other in keys) for key in keys])
    return roles


def _entries(rows: Array, *labels: Array) -> list[list[float]]:
    return sorted(np.column_stack([rows, *labels])[rows.any(axis=1)].tolist())
