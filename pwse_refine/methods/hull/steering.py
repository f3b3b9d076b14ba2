"""Weights that show an ellipsoid to lie in a hull: `sum w_l D_l - image` is definite, for the members' quadrics D."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from pwse_refine.numerics.arrays import Array, chunks
from pwse_refine.numerics.solvers.interior_point import Batch, Cones, NewtonSolver, solve_batch
from pwse_refine.numerics.solvers.stacks import inverse_roots

_MOST_EXCHANGES = 5
_ROUGH_GAP = 1e-3  # most images have room to spare
_AMPLE = 100  # times the margin: a solve ends as soon as it has this much room
_LEAST_USE = 0.02  # of the largest weight. A member with less may be exchanged.
_RESIDUAL = 1e-9
_ENTRIES_IN_A_BATCH = 200_000


@dataclass(frozen=True, eq=False)
class Steered:
    """For each of some images: members, their weights, and whether those hold it with the margin."""

    members: Array
    weights: Array
    is_held: Array

    @property
    def are_held(self) -> Array:
        """For each row of images, whether all are."""
        return np.asarray(self.is_held.all(axis=1))

    @staticmethod
    def stacked(parts: Sequence[Steered]) -> Steered:
        return Steered(*map(np.array, zip(*(vars(part).values() for part in parts), strict=True)))

    def rows(self) -> tuple[Steered, ...]:
        return tuple(map(Steered, self.members, self.weights, self.is_held))


def steered(images: Array, quadrics: Array, guesses: Array, margin: float) -> Steered:
    """Each image starts from its row of members in `guesses`, and exchanges them until it has the margin."""
    order = images.shape[-1]
    flat_images = images.reshape(-1, order, order)
    members = guesses.reshape(len(flat_images), guesses.shape[-1]).copy()
    weights = np.zeros(members.shape)
    is_held = np.zeros(len(members), bool)
    for part in chunks(len(members), members.shape[1] * order**2, _ENTRIES_IN_A_BATCH):
        live = np.arange(len(members))[part]
        gaps = np.full(len(live), _ROUGH_GAP)
        for _ in range(_MOST_EXCHANGES):
            if not len(live):
                break
            programs = _SteeringPrograms(flat_images[live], quadrics[members[live]])
            solutions = solve_batch(programs, gaps, residual=_RESIDUAL, enough=-_AMPLE * margin)
            used, rooms = solutions.x[:, :-1].clip(0), solutions.x[:, -1]
            holds = solutions.is_feasible & (rooms >= margin)
            is_held[live[holds]] = True
            weights[live[holds]] = used[holds]
            goes_on = solutions.is_feasible & ~holds
            live = live[goes_on]
            members[live] = best_priced(solutions.duals[1][goes_on], quadrics, members[live], used[goes_on])
            gaps = np.clip(np.abs(rooms[goes_on]) / 30, margin / 4, gaps[goes_on])
    return Steered(members.reshape(guesses.shape), weights.reshape(guesses.shape), is_held.reshape(images.shape[:-2]))


class _SteeringPrograms(Batch):
    """Maximise t with `sum w_l D_l - image - t I` semidefinite, and no weight negative. The unknowns are w and t."""

    def __init__(self, images: Array, quadrics: Array) -> None:
        count, members, order, _ = quadrics.shape
        self._terms = np.concatenate([quadrics, np.tile(-np.eye(order), (count, 1, 1, 1))], axis=1)
        self._flat_terms = self._terms.reshape(count, members + 1, -1)
        self.costs = np.tile(-np.eye(members + 1)[-1], (count, 1))
        self.constants = [np.zeros((count, members)), -images]

    def only(self, is_kept: Array) -> Self:
        return type(self)(-self.constants[1][is_kept], self._terms[is_kept, :-1])

    def apply(self, x: Array) -> Cones:
        return [x[:, :-1], (x[:, None] @ self._flat_terms).reshape(self.constants[1].shape)]

    def adjoint(self, duals: Cones) -> Array:
        numbers, matrices = duals
        gradient: Array = (self._flat_terms @ matrices.reshape(len(matrices), -1, 1))[..., 0]
        gradient[:, :-1] += numbers
        return gradient

    def newton_solver(self, duals: Cones, inverses: Cones, gaps: Array) -> NewtonSolver:
        responses = inverses[1][:, None] @ self._terms @ duals[1][:, None]
        matrix = responses.reshape(self._flat_terms.shape) @ self._flat_terms.mT
        weights = np.arange(duals[0].shape[1])
        matrix[:, weights, weights] += duals[0] * inverses[0]
        roots = inverse_roots(matrix)
        return lambda right: (roots.mT @ (roots @ right[..., None]))[..., 0]


def best_priced(duals: Array, quadrics: Array, members: Array, weights: Array) -> Array:
    """For each dual matrix, the members that carry weight, and then those that would help most. The first stays."""
    prices = (duals.reshape(len(duals), 1, quadrics[0].size) @ quadrics.reshape(len(quadrics), -1).T)[:, 0]
    is_used = weights > _LEAST_USE * weights.max(axis=1, keepdims=True)
    present = np.take_along_axis(prices, members, axis=1)
    np.put_along_axis(prices, members, present + is_used * np.ptp(prices, axis=1, keepdims=True), axis=1)
    prices[:, 0] = np.inf
    # A hull with too few members repeats them.
    ranks = np.arange(members.shape[1]) % len(quadrics)
    return np.argsort(-prices, axis=1, kind="stable")[:, ranks]
