"""Limits such as 1e10, which stand for none. The search leaves them out, and every set is still proved against them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pwse_refine.check.arithmetic.polyhedra import independent_blocks
from pwse_refine.check.arithmetic.rationals import rational, rounded
from pwse_refine.check.lemmas.blocks import ties
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact import nearest_point
from pwse_refine.prepare.equilibria import without_drift
from pwse_refine.prepare.reduction.chain import ReductionStep
from pwse_refine.problem.model import Model
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.scaling import balanced

_HUGE, _FAR = 1e8, 1e5


@dataclass(frozen=True, eq=False)
class WithoutFarLimits(ReductionStep):
    far: Array

    def forward(self, problem: Problem) -> Problem:
        return without(problem, self.far)


def without(problem: Problem, far: Array) -> Problem:
    """`far` marks rows of the state, input and joint limits, in that order."""
    if not far.any():
        return problem
    state, inputs, joint = np.split(~far, np.cumsum([len(problem.state.h), len(problem.input.h)]))
    limits = {"state": problem.state[state], "input": problem.input[inputs], "joint": problem.joint[joint]}
    return problem.derived(replace(problem.system, **limits), center=problem.center)  # type: ignore[arg-type]


def far_limits(problem: Problem) -> Array:
    """The rows that are huge as numbers, and also beside the sizes that the other limits and the dynamics give."""
    n = problem.n
    axes = np.eye(problem.n + problem.m)
    H = np.vstack([problem.state.H @ axes[:n], problem.input.H @ axes[n:], problem.joint.H])
    h = np.r_[problem.state.h, problem.input.h, problem.joint.h]
    if not (h >= _FAR).any() or (nearest := nearest_point(rational(0 * axes[0]), rational(H), rational(h))) is None:
        return np.zeros(len(h), bool)
    room = h - H @ rounded(nearest)
    rest = _resting_state(problem)
    opposite = np.array([np.abs(h[(-row == H).all(axis=1)]).max(initial=0) for row in H])
    opposite = np.where(opposite > 0, opposite, np.abs(H @ rest))
    huge = (room >= _HUGE) | ((room >= _FAR) & (opposite > 0) & (room >= _FAR * opposite))
    if not huge.any():
        return np.asarray(huge)
    model = balanced(Model.of(without(problem, huge)), 3.0)
    sized = np.zeros(len(axes), bool)
    for block in independent_blocks(ties(problem)):  # with no other limit, a block has no size of its own
        sized[block] = H[~huge & (h != 0)][:, block].any() or rest[block].any()
    natural = np.abs(H) @ np.maximum(np.r_[model.W.diagonal(), model.input_scale], np.abs(rest))
    return np.asarray(huge & ~H[:, ~sized].any(axis=1) & (room >= _FAR * natural))


def _resting_state(problem: Problem) -> Array:
    """Where an offset puts the equilibrium, with zeros for the inputs. It gives a size as a limit does."""
    still = without_drift(Model.of(problem))
    return np.pad(np.zeros(problem.n) if still is None else still.center, (0, problem.m))
