"""The duals of one block as prices: the share of volume that more room, or a larger disturbance, would add."""

from __future__ import annotations

import numpy as np

from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.refinement.fitting import Solved
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.fan import mirror_rays
from pwse_refine.numerics.geometry.sphere import directions
from pwse_refine.search.prices import LimitPrice, limit_prices
from pwse_refine.sets.summed import rough_boundary

_DIRECTIONS = 2**12  # that the volume of a sum is measured in. A difference of volumes takes twice as many.
_STEP = 0.01  # of the central difference in the disturbance's size


def state_prices(fan_problem: FanProblem, solved: Solved) -> list[LimitPrice]:
    limits = fan_problem.problem.state
    model = fan_problem.model
    rows = fan_problem.state_rows
    sizes = np.linalg.norm(limits.H @ model.W[: fan_problem.states], axis=1)
    rooms = (model.f + _taken_by_plus(fan_problem))[rows]
    return _prices(fan_problem, solved, limits.labels, solved.duals.state_limits[rows], model.F[rows], rooms, sizes)


def input_prices(fan_problem: FanProblem, solved: Solved) -> list[LimitPrice]:
    """With the limits that tie inputs to states."""
    problem = fan_problem.problem
    model = fan_problem.model
    duals = solved.duals
    n = fan_problem.states
    labels = problem.input.labels + problem.joint.labels
    H = np.vstack([np.pad(problem.input.H, ((0, 0), (n, 0))), problem.joint.H])
    first = fan_problem.first_input_row
    if first is None:
        sizes = np.linalg.norm(problem.input.H * model.input_scale, axis=1)
        return _prices(
            fan_problem, solved, problem.input.labels, duals.input_limits, model.G, model.g.mean(axis=0), sizes
        )
    rows = slice(first, first + len(H))
    sizes = np.linalg.norm(H @ model.W, axis=1)
    return _prices(fan_problem, solved, labels, duals.state_limits[rows], model.F[rows], model.f[rows], sizes)


def disturbance_price(fan_problem: FanProblem, solved: Solved) -> float:
    """The elasticity in the disturbance's size, as it grows about its middle."""
    model = fan_problem.model
    duals = solved.duals
    loss = 0.0
    for mode, A in enumerate(model.A):
        Y = duals.directions[duals.modes == mode]
        weights = duals.weights[duals.modes == mode]
        tops = solved.set.support(Y @ A).clip(1e-12)
        loss += (2 * weights / tops) @ model.uncertainty.about_its_middle.support(mode, Y)
    price = -_relative(fan_problem, solved) * (loss + duals.state_limits @ _taken_by_plus(fan_problem))
    if fan_problem.plus is None or fan_problem.domain is not None:
        return float(price)
    # The set is the core plus the disturbance, so it wins some of that back.
    rays = directions(model.n, 2 * _DIRECTIONS, seed=0) @ fan_problem.frame.T
    less, more = (
        np.mean(rough_boundary(solved.set, size * fan_problem.plus, rays)[0] ** -model.n)
        for size in (1 - _STEP, 1 + _STEP)
    )
    return float(price + np.log(more / less) / (2 * _STEP))


def cell_weights(fan_problem: FanProblem, solved: Solved) -> Array:
    """The invariance duals by cell. A direction on a wall is shared among the cells around it."""
    fan = solved.partition
    duals = solved.duals
    mirrored = fan_problem.symmetric and mirror_rays(fan) is not None
    weights = np.zeros(len(fan.cells))
    for sign in (1, -1) if mirrored else (1,):
        Y = sign * duals.directions
        holds = (fan.H @ Y.T).min(axis=1) >= -1e-7
        weights += holds @ (duals.weights / holds.sum(axis=0).clip(1))
    return weights


def _taken_by_plus(fan_problem: FanProblem) -> Array:
    if fan_problem.plus is None:
        return np.zeros(len(fan_problem.model.f))
    return np.asarray((fan_problem.model.F @ fan_problem.plus.T).max(axis=1))


def _relative(fan_problem: FanProblem, solved: Solved) -> float:
    """The volume model is 2 / n times the relative volume, to first order."""
    if fan_problem.domain is not None:
        return 1 / solved.score
    if fan_problem.plus is None:
        return fan_problem.states / 2
    rays = (
        directions(fan_problem.states, _DIRECTIONS) @ fan_problem.frame.T
    )  # the core makes up only a share of each radius
    whole = rough_boundary(solved.set, fan_problem.plus, rays)[0]
    return float(
        fan_problem.states / 2 * np.average(whole / solved.set.gauge(rays), weights=whole**-fan_problem.states)
    )


def _prices(
    fan_problem: FanProblem, solved: Solved, labels: tuple[str, ...], duals: Array, H: Array, rooms: Array, sizes: Array
) -> list[LimitPrice]:
    if fan_problem.symmetric and len(H):  # a limit and its mirror image can only move together, so they share the gain
        twins = (np.abs(H @ H.T) > 1 - 1e-9) & np.isclose(rooms[:, None], rooms, rtol=1e-7)
        duals = twins @ duals / twins.sum(axis=1)
    prices = _relative(fan_problem, solved) * duals
    return limit_prices(labels, prices / sizes, prices * rooms)
