"""A first choice of units, from the sizes of the numbers alone."""

from __future__ import annotations

import numpy as np

from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.model import Model


def balanced(model: Model, limit_weight: float) -> Model:
    """Units in which limits and couplings are near one, by least squares on their logarithms.

    The result does not depend on the units that the user chose.
    """
    n, m = model.n, model.m
    axes = np.eye(n + m)
    step = np.abs(np.concatenate([model.A, model.B], axis=2)).max(axis=0)
    i, j = np.nonzero(step * (1 - axes[:n]))
    rows = [axes[i] - axes[j]]
    logs = [np.log(step[i, j])]
    weights = [np.ones(len(i))]
    for H, h, own in (
        (model.F, model.f, axes[:n]),
        (model.G[~model.J.any(axis=1)], model.g[0, ~model.J.any(axis=1)], axes[n:]),
    ):
        reach = _reach(H, h)
        rows.append(own[reach > 0])
        logs.append(np.log(reach[reach > 0]))
        weights.append(np.full(len(logs[-1]), limit_weight))
    equations = np.vstack(rows)
    targets = np.concatenate(logs)
    trust = np.concatenate(weights)
    scale = np.zeros(n + m)
    weight = trust
    for _ in range(20 if len(targets) else 0):  # reweighting, so that a rounding error in A has no say
        scale = np.linalg.lstsq(equations * weight[:, None], targets * weight)[0]
        weight = trust / np.sqrt(1 + np.abs(equations @ scale - targets))
    sizes = np.exp(scale.clip(-150, 150))
    return _with_open_inputs_felt(model.scaled(np.diag(sizes[:n]), sizes[n:]))


def _reach(H: Array, h: Array) -> Array:
    """For each axis, half the width that its own bounds leave; failing that, the nearest crossing of any row."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        crossing = h[:, None] / H
    alone = (np.count_nonzero(H, axis=1) == 1)[:, None]
    upper = np.where(alone & (H > 0), crossing, np.inf).min(axis=0, initial=np.inf)
    lower = np.where(alone & (H < 0), crossing, -np.inf).max(axis=0, initial=-np.inf)
    nearest = np.where(np.abs(crossing) > 0, np.abs(crossing), np.inf).min(axis=0, initial=np.inf)
    reach = np.where(np.isfinite(upper - lower) & (upper > lower), (upper - lower) / 2, nearest)
    return np.where(np.isfinite(reach), reach, 0)


def with_unit_inputs(model: Model) -> Model:
    """Scale each input so that one unit moves the state by one, or reaches a limit, whichever is less."""
    strength = np.linalg.norm(model.B, axis=1).max(axis=0)
    reach = _reach(model.G, model.g[0])
    reach = np.where(reach > 1e-9, reach, np.inf)
    scale = np.minimum(reach, 1 / np.where(strength > 1e-200, strength, 1e-200))
    return _with_open_inputs_felt(model.scaled(np.eye(model.n), np.where(scale < 1e199, scale, 1)))


def _with_open_inputs_felt(model: Model) -> Model:
    """However faint an input is, an open side lets it act. In units of its one limit it would pass for rounding."""
    strength = np.linalg.norm(model.B, axis=1).max(axis=0)
    step = min(1, np.abs(model.A - np.eye(model.n)).max())
    is_open = ~((model.G > 0).any(axis=0) & (model.G < 0).any(axis=0))
    unfelt = is_open & (strength > 1e-200) & (strength < 1e-6 * step)
    return model.scaled(np.eye(model.n), np.where(unfelt, step / strength.clip(1e-200), 1)) if unfelt.any() else model


def input_units(strength: Array, H: Array, h: Array) -> Array:
    """For each input, an amount that moves the state by one, or spans the input's limits, whichever is less.

    `strength` is the move of one of the present units. Limits count, so that a faint input is not blown up.
    """
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        span = np.where(H != 0, np.abs(h[:, None] / H), 0).max(axis=0, initial=0)
    span = np.where((H > 0).any(axis=0) & (H < 0).any(axis=0) & (span > 0), span, np.inf)
    scale = np.minimum(span, 1 / strength.clip(1e-200))
    return np.where(scale < 1e199, scale, 1.0)
