"""The duals of one block as prices: the share of volume that more room, or a larger disturbance, would add."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.geometry.fan import mirror_rays
from pwse_refine.geometry.sphere import directions
from pwse_refine.refinement.fitting import Solved
from pwse_refine.sdp.setting import Setting
from pwse_refine.sets.summed import rough_boundary


@dataclass(frozen=True, eq=False)
class LimitPrices:
    labels: tuple[str, ...]
    sensitivity: Array  # for one of the user's units
    elasticity: Array  # for a share of the limit's distance from the centre


def state_prices(setting: Setting, solved: Solved) -> LimitPrices:
    limits, model = setting.problem.state, setting.model
    own = slice(len(limits.h))
    sizes = np.linalg.norm(limits.H @ model.W[: setting.states], axis=1)
    rooms = (model.f + _taken_by_plus(setting))[own]
    return _prices(setting, solved, limits.labels, solved.duals.state_limits[own], model.F[own], rooms, sizes)


def input_prices(setting: Setting, solved: Solved) -> LimitPrices:
    """With the limits that tie inputs to states."""
    problem, model, duals, n = setting.problem, setting.model, solved.duals, setting.states
    labels, H = (
        problem.input.labels + problem.joint.labels,
        np.vstack([np.pad(problem.input.H, ((0, 0), (n, 0))), problem.joint.H]),
    )
    if not setting.is_lifted:
        sizes = np.linalg.norm(H[:, n:] * model.input_scale, axis=1)
        return _prices(setting, solved, labels, duals.input_limits, model.G, model.g.mean(axis=0), sizes)
    first = len(problem.state.h) + 2 * n  # they follow the state limits and the closing box
    own, sizes = slice(first, first + len(H)), np.linalg.norm(H @ model.W, axis=1)
    return _prices(setting, solved, labels, duals.state_limits[own], model.F[own], model.f[own], sizes)


def disturbance_price(setting: Setting, solved: Solved) -> float:
    """The elasticity in the disturbance's size, as it grows about its middle."""
    model, duals, loss = setting.model, solved.duals, 0.0
    for mode, (A, pushes) in enumerate(zip(model.A, model.pushes, strict=True)):
        Y, weights = duals.directions[duals.modes == mode], duals.weights[duals.modes == mode]
        tops = solved.set.support(Y @ A).clip(1e-12)
        loss += (2 * weights / tops) @ (pushes @ Y.T).max(axis=1).sum(axis=0)
    price = -_relative(setting, solved) * (loss + duals.state_limits @ _taken_by_plus(setting))
    if setting.plus is None or setting.domain is not None:
        return float(price)
    # The set is the core plus the disturbance, so it wins some of that back.
    rays = directions(model.n, 2**13, seed=0) @ setting.frame.T
    less, more = (
        np.mean(rough_boundary(solved.set, size * setting.plus, rays)[0] ** -model.n) for size in (0.99, 1.01)
    )
    return float(price + np.log(more / less) / 0.02)


def cell_weights(setting: Setting, solved: Solved) -> Array:
    """The invariance duals by cell. A direction on a wall is shared among the cells around it."""
    fan, duals = solved.partition, solved.duals
    mirrored = setting.symmetric and mirror_rays(fan) is not None
    weights = np.zeros(len(fan.cells))
    for Y in (duals.directions, -duals.directions)[: 1 + mirrored]:
        holds = (fan.H @ Y.T).min(axis=1) >= -1e-7
        weights += holds @ (duals.weights / holds.sum(axis=0).clip(1))
    return weights


def _taken_by_plus(setting: Setting) -> Array:
    return 0 * setting.model.f if setting.plus is None else (setting.model.F @ setting.plus.T).max(axis=1)


def _relative(setting: Setting, solved: Solved) -> float:
    """The volume model is 2 / n times the relative volume, to first order."""
    if setting.domain is not None:
        return 1 / solved.score
    if setting.plus is None:
        return setting.states / 2
    rays = directions(setting.states, 2**12) @ setting.frame.T  # the core makes up only a share of each radius
    whole = rough_boundary(solved.set, setting.plus, rays)[0]
    return float(setting.states / 2 * np.average(whole / solved.set.gauge(rays), weights=whole**-setting.states))


def _prices(
    setting: Setting, solved: Solved, labels: tuple[str, ...], duals: Array, H: Array, rooms: Array, sizes: Array
) -> LimitPrices:
    if setting.symmetric and len(H):  # a limit and its mirror image can only move together, so they share the gain
        twins = (np.abs(H @ H.T) > 1 - 1e-9) & np.isclose(rooms[:, None], rooms, rtol=1e-7)
        duals = twins @ duals / twins.sum(axis=1)
    prices = _relative(setting, solved) * duals
    return LimitPrices(labels, prices / sizes, prices * rooms)
