"""The SDP for a chain of ellipsoids: each link maps into the next, and the last into the hull so far.

A link is an ellipsoid of states and inputs that holds the origin. It is written as the quadric `Z = [[S, p], [p',
-s]]`, up to a positive factor: the half-space `y.z <= 1` holds it exactly where `(y, 1)' Z (y, 1) <= 0`. With s =
1, its centre is p and its shape is `S + pp'`. Limits are then linear in Z, and a step is a congruence. So a chain
is one SDP. With G the step of an outcome, D the quadric of a link's states and a the advance, link k must make

    (1 - a) D[k] + a D[k + 1] - G' Z[k] G

definite. It meets only its neighbours, so the Newton matrix is block tridiagonal.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from pwse_refine.methods.hull.problem import HullProblem
from pwse_refine.numerics.arrays import Array, outer
from pwse_refine.numerics.solvers.interior_point import Batch, Cones, NewtonSolver, solve_batch
from pwse_refine.numerics.solvers.stacks import inverse_roots
from pwse_refine.numerics.solvers.tridiagonal import tridiagonal_solver

_ROUGH = 0.02  # above this gap, single precision gives as good a direction
_THINNEST = 1e-5  # of a link's squared half-axes. A thinner one has a gain that rounding could spoil.


class SolvedChain(NamedTuple):
    links: Array  # the quadrics
    weights: Array  # of the last link on each outcome's targets
    step_duals: Array  # for each link and outcome
    limit_duals: Array  # for each link and limit


class Objective(NamedTuple):
    """For each link: `<aim, D> - trace(D stiffness D moment) / 2`."""

    aims: Array
    stiffnesses: Array
    moments: Array


def solved_chains(
    problem: HullProblem, objectives: Sequence[Objective], advance: float, targets: Array, gap: float
) -> list[SolvedChain | None]:
    """Maximise each objective, to the relative `gap`. A first link has a factor up to 1.

    `targets[c, j]` holds the quadrics of the members that the last link of chain c may map into, in outcome j. Each
    link needs to go only the share `advance` of the way to the next.
    """
    programs = _ChainPrograms(problem, Objective(*map(np.array, zip(*objectives, strict=True))), advance, targets)
    solutions = solve_batch(programs, gap, residual=problem.margin / 20)
    links, weights = programs.split_unknowns(solutions.x)
    numbers, step_duals, _ = solutions.duals
    limit_duals, _, _ = programs.split_numbers(numbers)
    chains = map(SolvedChain, problem.unknowns.link.matrices(links), weights, step_duals, limit_duals)
    return [chain if is_feasible else None for chain, is_feasible in zip(chains, solutions.is_feasible, strict=True)]


class _ChainPrograms(Batch):
    """The unknowns are those of each link, and then the last link's weights on the targets.

    The cone has numbers, for the limits, the weights and the first link's factor; then the steps; then the shapes.
    """

    def __init__(self, problem: HullProblem, objective: Objective, advance: float, targets: Array) -> None:
        count, self._length = objective.aims.shape[:2]
        outcomes, size, order = problem.steps.shape
        self._unknowns = unknowns = problem.unknowns
        self._steps = problem.steps
        self._transposed_steps = np.ascontiguousarray(problem.steps.mT)
        self._advance = advance
        self._targets = advance * targets
        self._limits = unknowns.link.gradient(outer(problem.limits, problem.limits))
        self._curvature = unknowns.state_by_state(objective.stiffnesses[:, :, None], objective.moments[:, :, None])
        weights = targets.shape[1] * targets.shape[2]
        gains = unknowns.link.gradient(problem.on_state @ objective.aims @ problem.on_state.T)
        self.costs = np.c_[-gains.reshape(count, -1), np.zeros((count, weights))]
        self.constants = [
            np.c_[np.zeros((count, self._length * len(self._limits) + weights)), np.ones(count)],
            np.tile(-problem.margin * np.eye(order), (count, self._length, outcomes, 1, 1)),
            np.tile(-_THINNEST * np.eye(size - 1), (count, self._length, 1, 1)),
        ]
        self._states = slice(len(unknowns.state))  # among a link's unknowns

    def only(self, is_kept: Array) -> Self:
        some = copy.copy(self)
        vars(some).update(
            costs=self.costs[is_kept],
            constants=[part[is_kept] for part in self.constants],
            _targets=self._targets[is_kept],
            _curvature=self._curvature[is_kept],
        )
        return some

    def split_unknowns(self, x: Array) -> tuple[Array, Array]:
        """By link; and the weights, by outcome."""
        end = self._length * len(self._unknowns.link)
        return x[:, :end].reshape(len(x), self._length, -1), x[:, end:].reshape(len(x), len(self._steps), -1)

    def split_numbers(self, numbers: Array) -> tuple[Array, Array, Array]:
        count = len(numbers)
        end = self._length * len(self._limits)
        limits = numbers[:, :end].reshape(count, self._length, -1)
        return limits, numbers[:, end:-1].reshape(count, len(self._steps), -1), numbers[:, -1]

    @property
    def _flat_targets(self) -> Array:
        return self._targets.reshape(*self._targets.shape[:3], -1)

    def apply(self, x: Array) -> Cones:
        links, weights = self.split_unknowns(x)
        Z = self._unknowns.link.matrices(links)
        D = self._unknowns.state.matrices(links[..., self._states])
        holders = (1 - self._advance) * D
        holders[:, :-1] += self._advance * D[:, 1:]
        steps = holders[:, :, None] - self._transposed_steps @ (Z[:, :, None] @ self._steps)
        steps[:, -1] += (weights[:, :, None] @ self._flat_targets).reshape(steps[:, -1].shape)
        return [_joined(-links @ self._limits.T, weights, 2 * x[:, :1]), steps, Z[..., :-1, :-1]]

    def adjoint(self, duals: Cones) -> Array:
        numbers, steps, shapes = duals
        limits, weights, factor = self.split_numbers(numbers)
        on_links = -(self._steps @ steps @ self._transposed_steps).sum(axis=2)
        on_links[..., :-1, :-1] += shapes
        links = self._unknowns.link.gradient(on_links) - limits @ self._limits
        on_states = self._unknowns.state.gradient(steps.sum(axis=2))
        links[..., self._states] += (1 - self._advance) * on_states
        links[:, 1:, self._states] += self._advance * on_states[:, :-1]
        links[:, 0, 0] += 2 * factor
        return _joined(links, weights + _times(self._flat_targets, steps[:, -1].reshape(*weights.shape[:2], -1)))

    def gradient(self, x: Array) -> Array:
        links, weights = self.split_unknowns(x)
        curved = np.zeros(links.shape)
        curved[..., self._states] = _times(self._curvature, links[..., self._states])
        return np.asarray(self.costs + _joined(curved, np.zeros(weights.shape)))

    def newton_solver(self, duals: Cones, inverses: Cones, gaps: Array) -> NewtonSolver:
        """The weights of one outcome meet only each other and the last link, so they are eliminated first."""
        limit_ratios, weight_ratios, factor_ratios = self.split_numbers(duals[0] * inverses[0])
        blocks, couplings = self._link_blocks(duals, inverses)
        blocks += (self._limits.T * limit_ratios[:, :, None]) @ self._limits
        blocks[:, 0, 0, 0] += 4 * factor_ratios
        roots, mixing = self._weight_blocks(duals[1][:, -1], inverses[1][:, -1], weight_ratios)
        blocks[:, -1] -= mixing.mT @ mixing
        solvers = list(map(tridiagonal_solver, blocks, couplings, gaps > _ROUGH))

        def solve(right: Array) -> Array:
            links, weights = self.split_unknowns(right)
            whitened = _times(roots, weights)
            links = links.copy()
            links[:, -1] -= _times(mixing.mT, whitened.reshape(len(right), -1))
            for solver, of_chain in zip(solvers, links, strict=True):
                of_chain[:] = solver(of_chain)
            return _joined(links, _times(roots.mT, whitened - _times(mixing, links[:, -1]).reshape(weights.shape)))

        return solve

    def _link_blocks(self, duals: Cones, inverses: Cones) -> tuple[Array, Array]:
        """What the steps, the shapes and the objective add to each link's block, and to its coupling with the next."""
        unknowns = self._unknowns
        states = self._states
        advance = self._advance
        stay = 1 - advance
        halves = [point[1] @ self._transposed_steps for point in (duals, inverses)]
        wholes = [self._on_link(half, point[2]) for half, point in zip(halves, (duals, inverses), strict=True)]
        blocks = unknowns.link_by_link(*wholes)
        couplings = unknowns.state_by_link(*halves)
        plain = unknowns.state_by_state(duals[1], inverses[1])
        blocks[..., states, states] += self._curvature
        blocks[:, 1:, states, states] += advance**2 * plain[:, :-1]
        if stay:
            blocks[..., states] -= stay * couplings.mT
            couplings[..., states] -= stay * plain
            blocks[..., states, :] -= stay * couplings
        couplings *= -advance
        return blocks, couplings

    def _on_link(self, halves: Array, shapes: Array) -> Array:
        """A matrix on the link's coordinates for each outcome, and one more for the link's shape."""
        outcomes, size, _ = self._steps.shape
        wholes = np.zeros((*shapes.shape[:2], outcomes + 1, size, size))
        np.matmul(self._steps, halves, out=wholes[:, :, :-1])
        wholes[:, :, -1, :-1, :-1] = shapes
        return wholes

    def _weight_blocks(self, duals: Array, inverses: Array, ratios: Array) -> tuple[Array, Array]:
        """The inverse root of each outcome's block; and those roots times the weights' coupling with the last link."""
        responses = inverses[:, :, None] @ self._targets @ duals[:, :, None]
        blocks = responses.reshape(self._flat_targets.shape) @ self._flat_targets.mT
        roots = inverse_roots(blocks + ratios[..., None] * np.eye(ratios.shape[-1]))
        couplings = -self._unknowns.link.gradient(self._steps[:, None] @ responses @ self._transposed_steps[:, None])
        couplings[..., self._states] += (1 - self._advance) * self._unknowns.state.gradient(responses)
        return roots, (roots @ couplings).reshape(len(roots), -1, couplings.shape[-1])


def _joined(*parts: Array) -> Array:
    return np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)


def _times(matrices: Array, vectors: Array) -> Array:
    """As `arrays.applied`, but by one call of BLAS for each, so that the rounding does not depend on the batch."""
    return np.asarray((matrices @ vectors[..., None])[..., 0])
