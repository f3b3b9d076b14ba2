"""Weights that show an ellipsoid to lie in a hull: `sum w_l D_l - image` is definite, for the members' quadrics D."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.solvers.interior_point import StructuredProgram, maximise

_MOST_EXCHANGES = 6
_AT_ONCE = 64  # images in one program. They share its step lengths.


class Steered(NamedTuple):
    members: Array
    weights: Array
    margins: Array  # the least eigenvalue of each difference


def steered(images: Array, quadrics: Array, guesses: Array, margin: float) -> Steered:
    """Each image starts from its row of `guesses`, and exchanges members until it has the margin, or none helps."""
    members = guesses.copy()
    weights = np.zeros(members.shape)
    margins = np.full(len(images), -np.inf)
    for start in range(0, len(images), _AT_ONCE):
        live = np.arange(start, min(start + _AT_ONCE, len(images)))
        trial = members[live]
        for _ in range(_MOST_EXCHANGES):
            program = _MarginProgram(images[live], quadrics[trial])
            found = maximise(program, program.objective, gap=margin / 4, residual=1e-9)
            if found is None:
                break
            members[live] = trial
            weights[live] = found.x.reshape(len(live), -1)[:, :-1].clip(0)
            combined = np.einsum("il,ilab->iab", weights[live], quadrics[trial])
            margins[live] = np.linalg.eigvalsh(combined - images[live])[:, 0]
            is_short = margins[live] < margin
            live = live[is_short]
            if not len(live):
                break
            trial = best_priced(found.duals[0][is_short], quadrics, members[live], weights[live])
    return Steered(members, weights, margins)


def best_priced(duals: Array, quadrics: Array, members: Array, weights: Array) -> Array:
    """For each dual matrix, the members that carry weight, and then those that would help most. The first stays."""
    prices = duals.reshape(len(duals), -1) @ quadrics.reshape(len(quadrics), -1).T
    is_used = weights > 0.02 * weights.max(axis=1, keepdims=True)
    own = np.take_along_axis(prices, members, axis=1)
    np.put_along_axis(prices, members, own + is_used * np.ptp(prices, axis=1, keepdims=True), axis=1)
    prices[:, 0] = np.inf
    return np.argsort(-prices, axis=1, kind="stable")[:, : members.shape[1]]


class _MarginProgram(StructuredProgram):
    """For each image, maximise t with `sum w_l D_l - image - t I` semidefinite, and w not negative."""

    def __init__(self, images: Array, quadrics: Array) -> None:
        count, size, order, _ = quadrics.shape
        self._terms = np.concatenate([quadrics, np.tile(-np.eye(order), (count, 1, 1, 1))], axis=1)
        self._flat = self._terms.reshape(count, size + 1, -1)
        self.constants = [-images, np.zeros((count, size, 1, 1))]
        self.objective = np.tile(np.eye(size + 1)[-1], count) / count

    def apply(self, x: Array) -> list[Array]:
        x = x.reshape(len(self._flat), -1)
        return [(x[:, None] @ self._flat).reshape(self.constants[0].shape), x[:, :-1, None, None]]

    def adjoint(self, duals: list[Array]) -> Array:
        gradient = (self._flat @ duals[0].reshape(len(self._flat), -1, 1))[..., 0]
        gradient[:, :-1] += duals[1][..., 0, 0]
        return np.asarray(gradient.ravel())

    def factor(self, scalings: list[Array]) -> Callable[[Array], Array]:
        W = scalings[0][:, None]
        newton = (W @ self._terms @ W).reshape(self._flat.shape) @ self._flat.mT
        weights = np.arange(newton.shape[1] - 1)
        newton[:, weights, weights] += scalings[1][..., 0, 0] ** 2
        return lambda right: np.linalg.solve(newton, right.reshape(len(newton), -1, 1)).ravel()
