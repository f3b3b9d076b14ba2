"""A first choice of units, from the sizes of the numbers alone."""

from __future__ import annotations

import numpy as np

from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.model import Model

_REWEIGHTINGS = 20
_LARGEST_LOG = 150  # of a unit, so that products of units do not overflow
_NO_REACH = 1e-9  # a limit this close to the origin says nothing of an input's size
_NO_STRENGTH = 1e-200  # it stands in for an input that does not act ...
_NO_SCALE = 1e199  # ... which then gets a scale above this, unless it has limits
_UNFELT = 1e-6  # of the plant's step


def balanced(model: Model, limit_weight: float) -> Model:
    """Units in which limits and couplings are near one, by iteratively reweighted least squares on their logarithms.

    The reweighting leaves a rounding error in A no say. The result does not depend on the units that the user chose.
    """
    n, m = model.n, model.m
    axes = np.eye(n + m)
    step = np.abs(np.concatenate([model.A, model.B], axis=2)).max(axis=0)
    i, j = np.nonzero(step * (1 - axes[:n]))
    rows = [axes[i] - axes[j]]
    logs = [np.log(step[i, j])]
    weights = [np.ones(len(i))]
    for H, h, variables in (
        (model.F, model.f, axes[:n]),
        (model.G[~model.J.any(axis=1)], model.g[0, ~model.J.any(axis=1)], axes[n:]),
    ):
        reach = _reach(H, h)
        rows.append(variables[reach > 0])
        logs.append(np.log(reach[reach > 0]))
        weights.append(np.full(len(logs[-1]), limit_weight))
    equations = np.vstack(rows)
    targets = np.concatenate(logs)
    trust = np.concatenate(weights)
    scale = np.zeros(n + m)
    weight = trust
    for _ in range(_REWEIGHTINGS if len(targets) else 0):
        scale = np.linalg.lstsq(equations * weight[:, None], targets * weight)[0]
        weight = trust / np.sqrt(1 + np.abs(equations @ scale - targets))
    sizes = np.exp(scale.clip(-_LARGEST_LOG, _LARGEST_LOG))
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
    reach = np.where(reach > _NO_REACH, reach, np.inf)
    scale = np.minimum(reach, 1 / np.where(strength > _NO_STRENGTH, strength, _NO_STRENGTH))
    return _with_open_inputs_felt(model.scaled(np.eye(model.n), np.where(scale < _NO_SCALE, scale, 1)))


def _with_open_inputs_felt(model: Model) -> Model:
    """However faint an input is, an open side lets it act. In units of its one limit it would pass for rounding."""
    strength = np.linalg.norm(model.B, axis=1).max(axis=0)
    step = min(1, np.abs(model.A - np.eye(model.n)).max())
    is_open = ~((model.G > 0).any(axis=0) & (model.G < 0).any(axis=0))
    unfelt = is_open & (strength > _NO_STRENGTH) & (strength < _UNFELT * step)
    if not unfelt.any():
        return model
    return model.scaled(np.eye(model.n), np.where(unfelt, step / strength.clip(_NO_STRENGTH), 1))


def input_units(strength: Array, H: Array, h: Array) -> Array:
    """For each input, an amount that moves the state by one, or spans the input's limits, whichever is less.

    `strength` is the move of one of the present units. Limits count, so that a faint input is not blown up.
    """
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        span = np.where(H != 0, np.abs(h[:, None] / H), 0).max(axis=0, initial=0)
    span = np.where((H > 0).any(axis=0) & (H < 0).any(axis=0) & (span > 0), span, np.inf)
    scale = np.minimum(span, 1 / strength.clip(_NO_STRENGTH))
    return np.where(scale < _NO_SCALE, scale, 1.0)
