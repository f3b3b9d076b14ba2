"""The job that solves chains for their aims."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pwse_refine.methods.hull.chain_program import Objective, SolvedChain, solved_chains
from pwse_refine.methods.hull.chains import Chains, GrowingHull
from pwse_refine.methods.hull.problem import HullProblem
from pwse_refine.methods.hull.steering import best_priced
from pwse_refine.numerics.arrays import Array, chunks

ENTRIES_IN_A_BATCH = 1_000_000  # of the Newton matrices of the chains that are solved at once


@dataclass(frozen=True, eq=False)
class ChainDuals:
    """What the duals say that the objective gains, up to a factor that all chains share."""

    limits: Array  # for each row of `HullProblem.limits`, as its room grows by a share
    outcomes: Array  # the weight of each outcome's duals
    disturbance: float  # as it grows about its middle
    end: float  # as the hull in which the chain must end grows

    def __add__(self, other: ChainDuals) -> ChainDuals:
        return ChainDuals(
            *(first + second for first, second in zip(vars(self).values(), vars(other).values(), strict=True))
        )


@dataclass(frozen=True, eq=False)
class Plan:
    """What one chain is solved for."""

    number: int  # its place among the hull's chains
    aims: Array  # for each link, the moment whose product with its quadric is maximised
    shrinking: float  # it ends in the hull times `1 - shrinking`
    stiffness: float  # how firmly it is held near its present links. A new chain has none.


@dataclass(frozen=True, eq=False)
class Grown:
    number: int
    chain: Chains  # just this one
    prices: ChainDuals


@dataclass(frozen=True, eq=False)
class ChainJob:
    """It leaves out the chains that could not be solved."""

    plans: tuple[Plan, ...]

    def __call__(self, hull: GrowingHull) -> tuple[Grown, ...]:
        targets = np.array([_first_targets(hull, plan) for plan in self.plans])
        quadrics = np.array([_shrunk(hull, plan, members) for plan, members in zip(self.plans, targets, strict=True)])
        solved = solved_for(hull, self.plans, hull.problem.advance, quadrics)
        outcomes = zip(self.plans, solved, targets, quadrics, strict=True)
        return tuple(_grown(hull, plan, chain, *rest) for plan, chain, *rest in outcomes if chain is not None)


def _shrunk(hull: GrowingHull, plan: Plan, members: Array) -> Array:
    """Their quadrics. The first member never changes, so it needs no room to spare."""
    scale = np.r_[np.full(hull.problem.model.n, 1 - plan.shrinking), 1]
    return np.asarray(hull.quadrics[members] * np.where(members[..., None, None] > 0, np.outer(scale, scale), 1))


def _grown(hull: GrowingHull, plan: Plan, chain: SolvedChain, targets: Array, quadrics: Array) -> Grown:
    next_targets = best_priced(chain.step_duals[-1], hull.quadrics, targets, chain.weights)
    prices = _prices(hull.problem, chain, quadrics, _size(hull, plan))
    return Grown(plan.number, Chains(chain.links[None], next_targets[None]), prices)


def solved_for(hull: GrowingHull, plans: Sequence[Plan], advance: float, targets: Array) -> list[SolvedChain | None]:
    """`targets` are the quadrics that each plan's last link may map into, in each outcome."""
    objectives = [_objective(hull, plan, _size(hull, plan)) for plan in plans]
    solved = []
    for part in chunks(len(plans), hull.problem.newton_entries(len(plans[0].aims)), ENTRIES_IN_A_BATCH):
        solved += solved_chains(hull.problem, objectives[part], advance, targets[part], hull.problem.tuning.gap)
    return solved


def _size(hull: GrowingHull, plan: Plan) -> float:
    """Of the aims."""
    return float(np.trace(hull.frame.T @ plan.aims[:, :-1, :-1].sum(axis=0) @ hull.frame))


def _first_targets(hull: GrowingHull, plan: Plan) -> Array:
    """Those that an old chain's duals chose. A new chain draws some."""
    count = len(hull.quadrics)
    if plan.stiffness:
        return np.asarray(hull.chains.targets[plan.number] % count)
    drawn = np.r_[0, 1 + np.random.default_rng((count, plan.number)).permutation(count - 1)]
    return np.tile(np.resize(drawn, hull.problem.target_count), (len(hull.problem.outcomes), 1))


def _objective(hull: GrowingHull, plan: Plan, size: float) -> Objective:
    """The aims, less a penalty on the change that has the form of the curvature of a log determinant.

    A linear objective alone would flatten the links, and in many states the hull would swing instead of grow.
    """
    problem = hull.problem
    moments = plan.aims / size
    if problem.symmetric:
        moments[:, -1, :-1] = moments[:, :-1, -1] = 0
    aims = moments.copy()
    aims[0, -1, -1] = 0  # so that the first link takes the factor 1
    stiffnesses = np.zeros(aims.shape)
    if plan.stiffness:
        present = problem.of_states(hull.chains.links[plan.number])
        factors = -present[:, -1:, -1:]
        stiffnesses[:, :-1, :-1] = np.linalg.inv(
            present[:, :-1, :-1] + problem.tuning.padding * factors * (hull.frame @ hull.frame.T)
        )
        stiffnesses[:, -1:, -1:] = 1 / factors
        stiffnesses *= plan.stiffness
        pull = stiffnesses @ present @ moments
        aims += (pull + pull.mT) / 2
    return Objective(aims, stiffnesses, moments)


def _prices(problem: HullProblem, chain: SolvedChain, targets: Array, size: float) -> ChainDuals:
    links = chain.links
    on_steps = size * chain.step_duals
    on_limits = size * chain.limit_duals
    # A limit's room is the last entry of its half-space, and the disturbance stands in the last row of a step.
    limits = -2 * (on_limits * (links[:, -1] @ problem.limits.T)).sum(axis=0)
    spreads = np.array([np.r_[added - problem.model.drift[mode], 0] for mode, added in problem.outcomes])
    last_rows = np.einsum("ka,jab->kjb", links[:, -1], problem.steps)
    disturbance = 2 * np.einsum("kja,kjab,jb->", last_rows, on_steps, spreads)
    outcomes = np.trace(on_steps[..., :-1, :-1], axis1=2, axis2=3).sum(axis=0)
    end = (
        2
        * problem.advance
        * np.einsum("jl,jab,jlab->", chain.weights, on_steps[-1, :, :-1, :-1], targets[..., :-1, :-1])
    )
    return ChainDuals(limits, outcomes, float(disturbance), float(end))
