"""A gain whose tube takes little of the limits."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from scipy.optimize import minimize

from pwse_refine.control.tubes.error_loop import ErrorLoop
from pwse_refine.control.tubes.reachable import Reachable
from pwse_refine.control.tubes.tightening import AllLimits
from pwse_refine.errors import NoSetError, NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.solvers.by_cvxpy import solve
from pwse_refine.numerics.solvers.lp import LinearProgram
from pwse_refine.prepare.lqr import lqr
from pwse_refine.problem.uncertainty import support_of_sum

_REWEIGHTINGS = 25
_MOST_POLISHED = 12  # entries of a gain
_MEAN_COUNTS = 0.25  # beside the largest share that a limit loses
_MOST_ROWS = 64  # that guide the choice
_LEAST_SHARE = 1e-3  # beside the largest, so that no weight vanishes in one reweighting
_LEAST_WEIGHT = 1e-6
_LEAST_ROOM = 1e-3  # of a limit's width
_LEAST_COST = 1e-8
_LEAST_DECAY = 1e-7  # in a step
_EVALUATIONS = 80  # of the direct search, for each entry of the gain
_TIME_CONSTANTS = 7  # of the series that are summed
_MOST_DOUBLINGS = 11  # of its length
_UNSTABLE_COST = 1e100  # finite, for the direct search
_LEAST_UNIT_WEIGHT = 1e-2  # beside the largest
_NOISE = 1e-2  # the covariance that each step adds


def chosen_gain(limits: AllLimits) -> Array:
    """LQR, with more weight on the limits that lose most. A small gain is then polished by a direct search."""
    plant = limits.plant
    rows = _scaled_rows(limits)
    weights = np.ones(len(rows))
    tried = []
    for _ in range(_REWEIGHTINGS):
        with suppress(NumericalError, np.linalg.LinAlgError, ValueError):
            gain = _weighted_lqr(limits, rows, weights)
            shares = _shares(ErrorLoop(plant, gain), rows)
            tried.append((_cost(shares), gain, weights))
            if np.isfinite(shares).all():
                weights = weights * np.sqrt(shares / (shares.max() or 1) + _LEAST_SHARE)
                weights = (weights / weights.max()).clip(_LEAST_WEIGHT)
    if not tried:
        raise NoSetError("there is no tube: no gain makes the plant stable")
    cost, gain, weights = min(tried, key=lambda entry: entry[0])
    gains = [gain]
    if np.isfinite(cost) and gain.size <= _MOST_POLISHED:
        gains.append(_polished(ErrorLoop(plant, gain), rows))
    if len(plant.modes) == 1:
        return gains[-1]
    # So far each mode has been taken alone, and switching can be worse.
    with suppress(NumericalError):
        gains.append(_robust(limits, rows))
    return min(gains, key=lambda gain: _switched_cost(ErrorLoop(plant, gain), rows))


def _scaled_rows(limits: AllLimits) -> Array:
    """Each over the room that it leaves a central equilibrium."""
    H = limits.on_pairs.H
    h = limits.on_pairs.h
    if not len(h):
        return np.eye(H.shape[1])
    program = LinearProgram(H, h)
    widths = np.array([bound + program.maximum(-row) for row, bound in zip(H, h, strict=True)])
    widths = np.where(np.isfinite(widths) & (widths > 0), widths, np.abs(h) + (h == 0))
    rooms = limits.most_room(0 * h, widths)[1]
    rows = H / np.maximum(rooms, _LEAST_ROOM * widths)[:, None]
    # The many rows of a norm are thinned out.
    labels = np.array(limits.on_pairs.labels, object)
    groups = [rows[labels == label] for label in dict.fromkeys(labels)]
    return np.vstack([group[:: 1 + len(group) * len(groups) // (4 * _MOST_ROWS)] for group in groups])


def _stage_cost(rows: Array, weights: Array) -> Array:
    """On (x, u). A variable with no limit gets a little."""
    cost = (rows.T * weights) @ rows
    sizes = (rows * rows).sum(axis=0)
    return np.asarray(cost + _LEAST_COST * np.diag(np.where(sizes > 0, sizes, sizes[sizes > 0].min())))


def _weighted_lqr(limits: AllLimits, rows: Array, weights: Array) -> Array:
    """For the mean mode."""
    n = limits.plant.n
    A, B = (np.mean(matrices, axis=0) for matrices in zip(*limits.plant.modes, strict=True))
    cost = _stage_cost(rows, weights)
    return lqr(A, B, cost[:n, :n], cost[n:, n:], cost[:n, n:])


def _shares(loop: ErrorLoop, rows: Array) -> Array:
    """What each limit loses, if the plant stays in its worst mode."""
    if not loop.rate < 1 - _LEAST_DECAY:
        return np.full(len(rows), np.inf)
    doublings = int(np.clip(np.log2(_TIME_CONSTANTS / (1 - loop.rate) + len(loop.mean_step)), 1, _MOST_DOUBLINGS)) + 1
    shares = []
    for step, generators in zip(loop.steps, loop.generators, strict=True):
        Y = _on_errors(loop, rows)
        for _ in range(doublings):
            Y = np.vstack([Y, Y @ step])
            step = step @ step
        heights = support_of_sum(generators, Y).reshape(-1, len(rows)).sum(axis=0)
        shares.append(heights / (1 - loop.rate**2**doublings))  # a slow mode's rest is a geometric series
    return np.asarray(np.max(shares, axis=0))


def _on_errors(loop: ErrorLoop, rows: Array) -> Array:
    return np.asarray(rows @ np.vstack([np.eye(loop.plant.n), loop.gain]))


def _cost(shares: Array) -> float:
    return float(shares.max() + _MEAN_COUNTS * shares.mean())


def _polished(loop: ErrorLoop, rows: Array) -> Array:
    def gain(change: Array) -> Array:
        return np.asarray(loop.gain + change.reshape(loop.gain.shape) * np.abs(loop.gain))

    def cost(change: Array) -> float:
        return min(_UNSTABLE_COST, _cost(_shares(ErrorLoop(loop.plant, gain(change)), rows)))

    start = np.eye(loop.gain.size + 1, loop.gain.size, k=-1) / 4
    evaluations = _EVALUATIONS * loop.gain.size // len(loop.steps) + len(start)
    best = minimize(cost, start[0], method="Nelder-Mead", options={"initial_simplex": start, "maxfev": evaluations})
    return gain(best.x)


def _robust(limits: AllLimits, rows: Array) -> Array:
    """The gain that makes the stage cost least under one covariance for all modes. It is stable under switching."""
    import cvxpy as cp

    plant = limits.plant
    n = plant.n
    cost = _stage_cost(rows, np.ones(len(rows)))
    units = 1 / np.sqrt(cost.diagonal()).clip(_LEAST_UNIT_WEIGHT * np.sqrt(cost.diagonal().max()))
    Z = cp.Variable((n + plant.m, n + plant.m), PSD=True)
    steps = [np.c_[A, B] * units / units[:n, None] for A, B in plant.modes]
    holds = [Z[:n, :n] - step @ Z @ step.T >> _NOISE * np.eye(n) for step in steps]
    solve(cp.Problem(cp.Minimize(cp.trace(cost * np.outer(units, units) @ Z)), holds), "clarabel")
    covariance = np.asarray(Z.value)
    return np.asarray(np.linalg.solve(covariance[:n, :n], covariance[:n, n:]).T * units[n:, None] / units[:n])


def _switched_cost(loop: ErrorLoop, rows: Array) -> float:
    if not loop.rate < 1:
        return np.inf
    Y = _on_errors(loop, rows) @ loop.frame
    try:
        return _cost((Y @ Reachable(loop).furthest(Y).T).max(axis=1))
    except NoSetError:
        return np.inf
