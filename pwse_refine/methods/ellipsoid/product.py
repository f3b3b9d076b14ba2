"""One ellipsoid from those of a split problem's blocks."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.check.lemmas.blocks import inputs_of
from pwse_refine.numerics.arrays import Array
from pwse_refine.prepare.reduction.euler_step import WithEulerStep
from pwse_refine.problem.problem import Problem
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.ellipsoid import Ellipsoid


def one_ellipsoid(problem: Problem, blocks: Sequence[tuple[Array, VerifiedSet]]) -> VerifiedSet:
    """With no disturbance each block's quadratic form falls, and so does their sum."""
    n = problem.n
    modes = len(problem.modes)
    Q = np.zeros((n, n))
    center = np.zeros(n)
    trim = np.zeros((modes, problem.m))
    gains = np.zeros((modes, problem.m, n))
    for states, kept in blocks:
        factor = kept.load()
        inputs = inputs_of(problem, states)
        assert isinstance(factor, Ellipsoid)
        Q[np.ix_(states, states)] = factor.Q
        center[states] = factor.center
        trim[:, inputs] = factor.certificate["trim"]
        gains[:, inputs[:, None], states] = np.reshape(factor.certificate["gains"], (modes, len(inputs), len(states)))
    ellipsoid: ConvexSet = Ellipsoid(Q, center)
    ellipsoid.certificate = {"trim": trim.tolist(), "gains": gains.tolist()}
    if problem.continuous:
        ellipsoid = _common_step([kept.load() for _, kept in blocks]).noted(ellipsoid)
    return VerifiedSet.of(problem, ellipsoid, strict=all(kept.proved for _, kept in blocks))


def _common_step(sets: Sequence[ConvexSet]) -> WithEulerStep:
    """The shortest step, with the lowest rate of contraction. By convexity it holds for each set."""
    length = min(factor.certificate["step"] for factor in sets)
    rate = min((1 - factor.certificate["contraction"]) / factor.certificate["step"] for factor in sets)
    return WithEulerStep(length, 1 - rate * length)
