"""Invariance of `S = c + sum over k < N of P^k D + LB` for a plant with no input. B is the unit ball.

A next state is `c + Pz + r`, with `z = x - c`. The summands of D are the disturbance's own, and then some segments.
Take from r a point of each of the first, and the part along the segments, which must lie within them. Then r is a point
of D plus a leftover. Since P takes each term to the next, the next state is in S if

    PLB + P^N D + leftover  lies in  LB.

In the norm `|inv(L) z|` that is a sum of three numbers, which must be at most 1.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pwse_refine.certify.verdict import Rejection
from pwse_refine.numerics.arrays import Array, chunks
from pwse_refine.numerics.exact.balls import ROUNDED_UP, Ball
from pwse_refine.numerics.exact.rationals import eliminated, rational
from pwse_refine.problem.disturbances import Disturbance
from pwse_refine.problem.modes import Mode
from pwse_refine.sets.series import SeriesSet


class SeriesBounds:
    """Proved bounds on a series. Its terms in floating point are only near the true ones, and that is paid for."""

    def __init__(self, series: SeriesSet) -> None:
        self.series = series
        self.to_ball = Ball.inverse_of(series.tail)
        self.rate = _norm_above(self.to_ball @ series.step @ series.tail)
        if not self.rate < 1:
            raise Rejection("invariance", "the series' step does not take its tail into itself")

    def _size(self, summands: Ball) -> Ball:
        """Of the sum of their hulls, in the tail's norm."""
        sizes = (summands @ self.to_ball.T).norm().max(axis=-1)
        return Ball(sizes.ravel()).sum()

    @cached_property
    def _rounding(self) -> Ball:
        """The sum of each step's own error. P contracts, so no term is further than this from the true one."""
        terms = self.series.terms
        total = Ball(0.0)
        for part in chunks(len(terms) - 1, terms[0].size) if len(terms) > 1 else ():
            total = total + self._size(Ball(terms[:-1][part]) @ self.series.step.T - terms[1:][part])
        return total

    def above(self, rows: Ball) -> Array:
        """The reach of `S - c` along each row. An error dies away at P's rate, so all terms' errors have a sum."""
        hulls = self.series.hulls
        tails = (rows @ self.series.tail).norm()
        reach = Ball(tails) * (self._rounding / (Ball(1.0) - self.rate) + 1)
        for part in chunks(len(hulls), hulls.shape[1] * max(len(rows), hulls.shape[2])):
            heights = (Ball(hulls[part].reshape(-1, hulls.shape[2])) @ rows.T).hi
            reach = reach + Ball(heights.reshape(-1, hulls.shape[1], len(rows)).max(axis=1)).sum(axis=0)
        return reach.hi

    def holds_centre(self, weights: Array) -> bool:
        """`weights` pick a point d of D. If the tail can undo the sum of all `P^k d`, the centre is strictly inside."""
        shares = Ball(weights.clip(0))
        shares = shares / shares.sum()[:, None]
        nearest = shares[:, None] @ self.series.points
        return bool((self._size(nearest) + self.rate).hi < 1)

    def room_in_tail(self) -> float:
        """What `PLB + P^N D` leaves of it."""
        next_term = self._size(Ball(self.series.terms[-1]) @ self.series.step.T) + self._rounding
        return float((Ball(1.0) - self.rate - next_term).lo)


def prove_invariant(bounds: SeriesBounds, modes: tuple[Mode, ...], disturbance: Disturbance) -> None:
    series = bounds.series
    count = len(disturbance.summands)
    if len(series.points) < count:
        raise Rejection("invariance", "the series has fewer summands than the disturbance")
    segments = series.points[count:, 0]
    if not all((summand == -summand[0]).all(axis=1).any() for summand in series.points[count:]):
        raise Rejection("invariance", "the series' further summands are not segments about the origin")
    shares = shares_along(segments, bounds.to_ball.mid)
    across = bounds.to_ball @ (Ball(np.eye(series.n)) - Ball(segments.T) @ shares)
    rows = Ball.joined([Ball(shares), across])
    room = bounds.room_in_tail()
    for k, mode in enumerate(modes):
        sizes = rest_sizes(bounds, mode, disturbance, rows)
        if not ((sizes[: len(segments)] <= 1).all() and Ball(sizes[len(segments) :]).norm() <= room):
            raise Rejection("invariance", "the next state was not shown to lie in the series", modes=[k])


def shares_along(segments: Array, to_ball: Array) -> Array:
    """Rows that give a point's share of each segment. Any would do for the proof."""
    return np.asarray(np.linalg.pinv(to_ball @ segments.T) @ to_ball)


def rest_sizes(bounds: SeriesBounds, mode: Mode, disturbance: Disturbance, rows: Ball) -> Array:
    """A bound on `|row.r|`, once a point of each of the disturbance's summands is taken from r."""
    series = bounds.series
    both = Ball.joined([rows, -rows])
    middles = rational(disturbance.middles)
    center = series.exact_center
    drift = mode.exact_A @ center + mode.exact_offset + mode.exact_E @ middles.sum(axis=0) - center
    total = both @ drift.ball() + bounds.above(both @ (mode.exact_A - series.step).ball())
    for vertices, middle, points in zip(disturbance.summands, middles, series.points, strict=False):
        images = (mode.exact_E @ (vertices - middle).T).ball().T
        distances = np.linalg.norm((images.mid[:, None] - points) @ bounds.to_ball.mid.T, axis=2)
        total = total + ((images - points[distances.argmin(axis=1)]) @ both.T).hi.max(axis=0)
    return np.asarray(total.hi.reshape(2, -1).max(axis=0).clip(0))


def _norm_above(M: Ball) -> float:
    """A bound on the 2-norm: that of the midpoint, checked in rationals, plus that of the radius."""
    guess = np.linalg.norm(M.mid, 2) * (1 + 1e-12) + 1e-100
    exact = rational(M.mid)
    if eliminated(rational(np.eye(len(exact))) * rational(guess) ** 2 - exact.T @ exact, exact[:, :0]) is None:
        return np.inf
    return float((Ball(guess) + np.linalg.norm(M.rad) * ROUNDED_UP).hi)
