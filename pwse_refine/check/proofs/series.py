"""Invariance of `S = c + sum over k < N of P^k D + LB` for a plant with no input. B is the unit ball.

A next state is `c + Pz + r`, with `z = x - c`. The summands of D are the disturbance's own, and then some segments.
Take from r a point of each of the first, and the part along the segments, which must lie within them. Then r is a point
of D plus a leftover. Since P takes each term to the next, the next state is in S if

    PLB + P^N D + leftover  lies in  LB.

In the norm `|inv(L) z|` that is a sum of three numbers, which must be at most 1.
"""

from functools import cached_property

import numpy as np

from ..arithmetic import ONE, ROUNDED_UP, Array, Ball, chunks, eliminated, mean_of, rational
from ..claim import Goal
from ..errors import Rejection, not_inside, require
from ..problem import Disturbance, Mode
from ..sets import Series
from ..tables import Entries
from .frame import passed_limit


class SeriesBounds:
    """Proved bounds on a series. Its terms in floating point are only near the true ones, and that is paid for."""

    def __init__(self, series: Series) -> None:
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
        for part in chunks(len(terms[1:]), terms[0].size):
            total = total + self._size(Ball(terms[:-1][part]) @ self.series.step.T - terms[1:][part])
        return total

    def above(self, rows: Ball) -> Array:
        """The reach of `S - c` along each row. An error dies away at P's rate, so all terms' errors have a sum."""
        hulls = self.series.terms.reshape(-1, *self.series.points.shape[1:])
        tails = (rows @ self.series.tail).norm()
        reach = Ball(tails) * (self._rounding / (ONE - self.rate) + 1)
        for part in chunks(len(hulls), hulls[0].size * len(rows)):
            heights = (Ball(hulls[part].reshape(-1, hulls.shape[2])) @ rows.T).hi
            reach = reach + Ball(heights.reshape(-1, hulls.shape[1], len(rows)).max(axis=1)).sum(axis=0)
        return reach.hi

    def holds_centre(self, weights: Array) -> bool:
        """`weights` pick a point d of D. If the tail can undo the sum of all `P^k d`, the centre is strictly inside."""
        nearest = mean_of(Ball(self.series.points), weights[:, None])
        return bool((self._size(nearest) + self.rate).hi < 1)

    def room_in_tail(self) -> float:
        """What `PLB + P^N D` leaves of it."""
        next_term = self._size(Ball(self.series.terms[-1]) @ self.series.step.T) + self._rounding
        return float((ONE - self.rate - next_term).lo)


def by_terms(goal: Goal, witnesses: Entries) -> None:
    problem = goal.problem
    require(not problem.m, "a series is for a plant with no input")
    goal.only_set()
    (series,) = goal.sets_of_kind(Series)
    bounds = SeriesBounds(series)
    if not bounds.holds_centre(witnesses.floats("weights", *series.points.shape[:2])):
        raise not_inside()
    if len(problem.state.h):
        limits = Ball.around(problem.state.exact_H)
        for row in np.flatnonzero(~((limits @ series.center + bounds.above(limits)).hi <= problem.state.h))[:1]:
            raise passed_limit(problem, row, 0.0)
    count = len(problem.disturbance.summands)
    if len(series.points) < count:
        raise Rejection("invariance", "the series has fewer summands than the disturbance")
    segments = series.points[count:, 0]
    if not all((summand == -summand[0]).all(axis=1).any() for summand in series.points[count:]):
        raise Rejection("invariance", "the series' further summands are not segments about the origin")
    shares = witnesses.floats("shares", len(segments), problem.n)  # rows that give a point's share of each segment
    rows = Ball.joined([Ball(shares), bounds.to_ball @ (Ball(np.eye(problem.n)) - Ball(segments.T) @ shares)])
    room = bounds.room_in_tail()
    for k, mode in enumerate(problem.system.modes):
        sizes = rest_sizes(bounds, mode, problem.disturbance, rows)
        if not ((sizes[: len(segments)] <= 1).all() and Ball(sizes[len(segments) :]).norm() <= room):
            raise Rejection("invariance", "the next state was not shown to lie in the series", modes=[k])


def rest_sizes(bounds: SeriesBounds, mode: Mode, disturbance: Disturbance, rows: Ball) -> Array:
    """A bound on `|row.r|`, once a point of each of the disturbance's summands is taken from r."""
    series = bounds.series
    both = Ball.joined([rows, -rows])
    middles = rational(disturbance.middles)
    center = rational(series.center)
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
