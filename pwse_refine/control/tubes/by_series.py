"""The tube as the series of its disturbances. With one mode it is as accurate as asked, in every direction."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from pwse_refine.certify.series import shares_along
from pwse_refine.check.arithmetic.balls import Ball
from pwse_refine.check.proofs.series import SeriesBounds, rest_sizes
from pwse_refine.check.sets import MOST_SERIES_NUMBERS
from pwse_refine.control.tubes.error_loop import ErrorLoop
from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.sets.series import SeriesSet

_MOST_WIDENINGS = 30
_MARGIN = 1e-6  # by which the box holds what it causes
_SAME = 1e-10  # a smaller difference between the modes is rounding


def series_tube(loop: ErrorLoop, accuracy: float) -> SeriesSet:
    """The series is that of the mean mode. What the other modes add is one more disturbance, which grows with the
    tube. It is held by a box, which is widened until it holds what it causes."""
    tail = _tail(loop, accuracy)
    points = loop.generators.mean(axis=0)
    series = _summed(loop, points, tail)
    axes = _axes_of_differences(loop)
    if not len(axes):
        return series
    plant = loop.problem
    shares = Ball(shares_along(axes, np.linalg.inv(tail)))
    widths = np.zeros(len(axes))
    signs = np.resize([1.0, -1.0], points.shape[1])[:, None]
    rise = np.inf
    for _ in range(_MOST_WIDENINGS):
        bounds = SeriesBounds(series.stated)
        needed = np.max([rest_sizes(bounds, mode, plant.disturbance, shares) for mode in plant.system.modes], axis=0)
        if (needed < (1 - _MARGIN) * widths).all():
            return series
        if widths.any() and (needed - widths).sum() > rise:
            break
        rise = (needed - widths).sum()
        widths = (1 + accuracy) * needed
        series = _summed(loop, np.r_[points, signs * (widths[:, None] * axes)[:, None]], tail)
    raise NumericalError("the modes differ too much for a series")


def _tail(loop: ErrorLoop, accuracy: float) -> Array:
    """An ellipsoid that the mean step contracts, within half the accuracy times the minimal set.

    That set holds the loop's frame over `sqrt(v - 1)`, if each summand has v vertices.
    """
    frame = loop.frame
    step = np.linalg.solve(frame, loop.mean_step @ frame) / ((1 + loop.rate) / 2)
    root = np.linalg.cholesky(solve_discrete_lyapunov(step, np.eye(len(frame)), method="bilinear"))
    return np.asarray(frame @ root * accuracy / 2 / np.linalg.norm(root, 2) / np.sqrt(loop.generators.shape[2] - 1))


def _summed(loop: ErrorLoop, points: Array, tail: Array) -> SeriesSet:
    """With as many terms as leave the next one half of the room that the tail gains in a step."""
    to_ball = np.linalg.inv(tail)
    step = to_ball @ loop.mean_step @ tail
    room = 1 - np.linalg.norm(step, 2)
    term = points @ to_ball.T
    for count in range(1, min(10**6, MOST_SERIES_NUMBERS // points.size)):
        term = term @ step.T
        if np.linalg.norm(term, axis=2).max(axis=1).sum() <= room / 2:
            return SeriesSet(loop.mean_step, points, count, tail, loop.center)
    raise NumericalError("the error dies away too slowly for a series; take a longer sample time, or a quicker gain")


def _axes_of_differences(loop: ErrorLoop) -> Array:
    """Directions that span all that a mode adds beyond the mean one. An uncertain parameter mostly has one."""
    generators = (loop.generators - loop.generators.mean(axis=0)).reshape(-1, len(loop.frame))
    rows = np.vstack([*((loop.steps - loop.mean_step) @ loop.frame).mT, generators, loop.drifts])
    _, sizes, axes = np.linalg.svd(np.linalg.solve(loop.frame, rows.T).T, full_matrices=False)
    return np.asarray(axes[(sizes > _SAME) & (len(loop.steps) > 1)] @ loop.frame.T)
