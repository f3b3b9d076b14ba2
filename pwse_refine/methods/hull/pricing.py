"""From the chains' duals to the prices of the user's limits."""

from __future__ import annotations

import numpy as np

from pwse_refine.methods.hull.growing import ChainDuals
from pwse_refine.methods.hull.problem import HullProblem
from pwse_refine.numerics.arrays import Array


def elasticities(problem: HullProblem, prices: ChainDuals) -> tuple[Array, Array, Array, float]:
    """Of the state limits and of the input limits; each mode's share of the duals; and that of the disturbance.

    A chain's duals leave out that the members it maps into would grow too. But if all limits and the disturbance grow
    by the same factor, so does the hull. So the elasticities add up to n, which fixes their common factor.
    """
    model = problem.model
    scale = model.n / max(prices.limits.sum() + prices.disturbance, 1e-300)
    axes = np.eye(problem.coordinates)
    rows = [model.F @ axes[: model.n] / model.f[:, None]]
    for mode, *_ in model.uncertainty.groups:
        rows.append((model.J @ axes[: model.n] + model.G @ axes[problem.inputs_in(mode)]) / model.g[mode][:, None])
    gains = scale * _shared(np.vstack(rows), problem) @ prices.limits
    by_group = gains[len(model.f) :].reshape(len(model.uncertainty.groups), len(model.G))
    by_mode = np.bincount([mode for mode, _ in problem.outcomes], prices.outcomes)
    return gains[: len(model.f)], by_group.sum(axis=0), by_mode / (by_mode.sum() or 1), scale * prices.disturbance


def _shared(rows: Array, problem: HullProblem) -> Array:
    """The share that each of the user's rows has in each of the program's. Repeats and mirror images share equally."""
    limits = problem.limits[:, :-1] / (1 + problem.margin)
    products = np.abs(rows @ limits.T) if problem.symmetric else rows @ limits.T
    squares = (limits**2).sum(axis=1)
    is_same = (rows**2).sum(axis=1)[:, None] + squares - 2 * products < 1e-12 * squares
    return np.asarray(is_same / is_same.sum(axis=0).clip(1))
