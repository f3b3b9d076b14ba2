"""Blocks of states and inputs that no dynamics or limit couples.

A product of sets is invariant if each is invariant for its own block, since each block's input can be chosen alone.
Every block sees the whole range of the disturbance, so one that couples blocks is replaced by its shadows.
"""

import pickle

import numpy as np

from ..arithmetic import Array, independent_blocks
from ..claim import Goal, loop_goal
from ..errors import Rejection, require
from ..problem import AnyProblem, Limits, Mode, PosedProblem, System
from ..proofs.vertices import polytopes_of
from ..sets import Inequalities, Product
from ..tables import Entries


def by_factors(goal: Goal, witnesses: Entries) -> list[Goal]:
    """For a product; or for a polytope, whose `factors` are then witnesses. Equal factors get one goal."""
    stated = goal.only_set()
    n = goal.problem.n
    if isinstance(stated, Product):
        factors = stated.factors
    else:
        blocks = [part.indices("states", n, None) for part in witnesses.parts("factors", 1, n)]
        factors = [(states, _polytope_on(polytopes_of(goal)[0], states)) for states in blocks]
    require(sorted(np.concatenate([states for states, _ in factors])) == list(range(n)), "each state needs one factor")
    goals = [loop_goal(factor(goal.problem, states), part) for states, part in factors]
    contents = [pickle.dumps([part.problem.m, part.problem.numbers, part.start]) for part in goals]
    return [goals[contents.index(content)] for content in contents]


def _polytope_on(polytope: Inequalities, states: Array) -> Inequalities:
    rows = polytope.H[:, states].any(axis=1) | ~polytope.H.any(axis=1)
    require(not np.delete(polytope.H[rows], states, axis=1).any(), "a row of the polytope ties two factors")
    return Inequalities(polytope.center[states], polytope.H[rows][:, states], polytope.h[rows])


def ties(problem: PosedProblem) -> Array:
    """Rows on (x, u). Each marks the variables that one equation or limit holds together."""
    n = problem.n
    axes = np.eye(problem.n + problem.m)
    steps = np.any([np.c_[mode.A, mode.B] != 0 for mode in problem.system.modes], axis=0) + axes[:n]
    return np.vstack([steps, problem.state.H @ axes[:n], problem.input.H @ axes[n:], problem.joint.H]).astype(bool)


def inputs_of(problem: PosedProblem, states: Array) -> Array:
    """In the order of their columns, so that equal blocks get equal problems. Idle inputs go with the first state."""
    n = problem.n
    blocks = [b for b in independent_blocks(ties(problem)) if np.isin(b, states).any() or (b[0] >= n and 0 in states)]
    variables = np.concatenate(blocks)
    if (tied := np.setdiff1d(variables[variables < n], states)).size:
        raise Rejection("factors", f"the problem ties {problem.state.names[tied[0]]} to states of another factor")
    return _by_columns(np.array([mode.B[states] for mode in problem.system.modes]), variables[variables >= n] - n)


def factor(problem: AnyProblem, states: Array) -> AnyProblem:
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
