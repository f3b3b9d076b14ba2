"""The job that solves one chain for its aims."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.hulls.chain_program import ChainProgram
from pwse_refine.hulls.chains import Chain
from pwse_refine.hulls.problem import HullProblem
from pwse_refine.hulls.steering import best_priced
from pwse_refine.solvers.interior_point import Solution, maximise

_GAP = 3e-2  # the aims are rough, and an early stop leaves the links rounder


@dataclass(frozen=True, eq=False)
class Prices:
    """What the duals say that the objective gains, up to a factor that all chains share."""

    limits: Array  # for each row of `HullProblem.limits`, as its room grows by a share
    outcomes: Array  # the weight of each outcome's duals
    disturbance: float  # as it grows about its middle

    def __add__(self, other: Prices) -> Prices:
        return Prices(self.limits + other.limits, self.outcomes + other.outcomes, self.disturbance + other.disturbance)


@dataclass(frozen=True, eq=False)
class Grown:
    """It has no chain if the program could not be solved."""

    chain: Chain | None = None
    prices: Prices | None = None


@dataclass(frozen=True, eq=False)
class ChainJob:
    aims: Array  # for each link, the moment whose product with its quadric is maximised
    quadrics: Array  # of the members that the last link may map into
    targets: Array  # for each outcome, those among them that are unknowns of this solve

    def __call__(self, problem: HullProblem) -> Grown:
        program = ChainProgram(problem, len(self.aims), problem.advance, self.quadrics[self.targets])
        size = float(np.trace(self.aims[:, :-1, :-1].sum(axis=0)))
        objective = program.gradient(problem.on_state @ self.aims @ problem.on_state.T) / size
        found = maximise(program, objective, _GAP, problem.margin / 20)
        if found is None:
            return Grown()
        links, weights = program.unpacked(found.x)
        targets = best_priced(found.duals[0][-1], self.quadrics, self.targets, weights)
        return Grown(Chain(links, targets), _prices(problem, links, found, size))


def _prices(problem: HullProblem, links: Array, found: Solution, size: float) -> Prices:
    on_steps = size * found.duals[0]
    on_limits = size * found.duals[2][..., 0, 0]
    # A limit's room is the last entry of its half-space, and the disturbance stands in the last row of a step.
    limits = -2 * (on_limits * (links[:, -1] @ problem.limits.T)).sum(axis=0)
    spreads = np.array([np.r_[push - problem.model.drift[mode], 0] for mode, push in problem.outcomes])
    last_rows = np.einsum("ka,jab->kjb", links[:, -1], problem.steps)
    disturbance = 2 * np.einsum("kja,kjab,jb->", last_rows, on_steps, spreads)
    outcomes = np.trace(on_steps[..., :-1, :-1], axis1=2, axis2=3).sum(axis=0)
    return Prices(limits, outcomes, float(disturbance))
