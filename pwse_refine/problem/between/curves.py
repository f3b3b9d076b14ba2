"""Rows on (x, u) that keep a limit at every time within a sample, for one mode.

The curve of the limited quantity lies below the mean of its control points: see `flow`. So it is enough that each
inner control point keeps the limit. The value where two parts meet is a mean of the inner control points beside it.

Where w changes, the most that it adds by the time t is the integral of its support along the slope of the held curve.
That slope is a mean of the differences of the control points. So each control point pays for the differences before it.

A control point P sees the input, which would cost a piecewise set a dimension. But the next state keeps the limit, so
the last value e does. For a share s below 1 it is then enough that `P - s e` keeps `1 - s` times the bound, and s can
be chosen to cancel the input. What is left of the input is taken at its worst.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from gmpy2 import mpq

from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact.enclosures import Enclosure
from pwse_refine.numerics.exact.rationals import product, rational, rounded, rounded_up
from pwse_refine.problem.between.flow import ON_VALUES, ON_VARIATION, Flow, FlowPart
from pwse_refine.problem.between.observed import Observed

_SHORTEST_PART = mpq(1, 2**30)
_MOST_SHARE = mpq(255, 256)


class TooManyRows(Exception):
    """The curves cannot be followed so closely."""


@dataclass(frozen=True)
class Accuracy:
    """What the rows may lose, as shares of a quantity's range."""

    remainder: float  # which every state pays
    overshoot: float  # of the control points, which only a state pays whose curve has its peak there
    most_points: int  # for each quantity, on average


@dataclass(frozen=True, eq=False)
class Controls:
    """The control points of some quantities. Each must keep its quantity's limit by its loss."""

    owners: Array  # the quantity of each point
    times: Array  # roughly where each stands, in samples
    points: Enclosure  # rows on z. Their radius has the remainder too.
    losses: Array  # what an unseen w adds, with a column for each of its summands and one for the doubts
    first: Array  # for each quantity, its value at the start ...
    last: Enclosure  # ... and at the end
    last_losses: Array
    gaps: Array  # by how much more than a held w can show the end must keep the limit


class _Batch(NamedTuple):
    """One control point for each of some quantities. The fields are those of `Controls`."""

    owners: Array
    times: Array
    points: Enclosure
    losses: Array


class Curves:
    """`is_held` says whether w is constant over the sample."""

    def __init__(self, generator: Array, observed: Observed, is_held: bool, accuracy: Accuracy) -> None:
        self._accuracy = accuracy
        self._flow = Flow(generator)
        self._observed = observed
        self._is_held = is_held
        self._on_w = np.arange(len(observed.reach)) > observed.pairs

    def controls(self, rows: Array, ranges: Array, parts: int, most: int) -> Controls:
        """The sample has at least so many parts. They are halved until they have the accuracy."""
        most = min(most, self._accuracy.most_points * len(rows))
        # What a w that changes has added, up to the time reached.
        paid = rational(np.zeros((len(rows), len(self._observed.summands) + 1)))
        batches: list[_Batch] = []
        last = Enclosure.of(rows)
        weights = self._weights(last, ranges)
        for index in range(parts):
            start = last
            for owners, time, length, part in self._parts(
                np.arange(len(rows)), start, index / parts, mpq(1, parts), weights
            ):
                inner, paid[owners] = self._inner_points(part, paid[owners])
                for place, (points, losses) in enumerate(inner, 1):
                    times = np.full(len(owners), time + place * float(length) / 3)
                    batches.append(_Batch(owners, times, points, losses))
                if sum(len(batch.owners) for batch in batches) > most:
                    raise TooManyRows
            last = self._flow.advanced(start, mpq(1, parts))
        least_held = self._added(last.mid, -last.rad)
        last_losses = least_held if self._is_held else paid
        return Controls(
            owners=np.concatenate([batch.owners for batch in batches]),
            times=np.concatenate([batch.times for batch in batches]),
            points=Enclosure.joined([batch.points for batch in batches]),
            losses=np.concatenate([batch.losses for batch in batches]),
            first=rows,
            last=last,
            last_losses=last_losses,
            gaps=(last_losses - least_held).sum(axis=1),
        )

    def _weights(self, rows: Enclosure, ranges: Array) -> Array:
        """What each entry of a row costs, as a share of the range; or for an open variable, of its own effect."""
        effects = np.maximum(rounded(rows.size), rounded(self._flow.advanced(rows, mpq(1)).size))
        effects = np.maximum(
            effects, np.abs(rounded(product(rows.mid[:, : len(self._flow.generator)], self._flow.generator)))
        )
        relative = np.where(effects > 0, effects, np.inf)
        return np.where(self._observed.is_open, 1 / relative, rounded(self._observed.reach) / ranges[:, None])

    def _parts(
        self, owners: Array, start: Enclosure, time: float, length: Any, weights: Array
    ) -> Iterator[tuple[Array, float, Any, FlowPart]]:
        """Each quantity's parts come in the order of time."""
        part = self._flow.part(start, length)
        points = np.array([rounded(control.mid) for control in part.controls])
        # The control points overshoot a peak by about a quarter of their second difference.
        errors = np.abs(np.diff(points, 2, axis=0)).max(axis=0) / 4 / self._accuracy.overshoot
        errors += rounded(part.fourth) / ON_VARIATION / self._accuracy.remainder
        is_fine = (errors * weights[owners]).sum(axis=1) <= 1
        if is_fine.any():
            yield owners[is_fine], time, length, part[is_fine]
        if is_fine.all():
            return
        if length < _SHORTEST_PART:
            raise TooManyRows
        half = length / 2
        coarse = start[~is_fine]
        yield from self._parts(owners[~is_fine], coarse, time, half, weights)
        yield from self._parts(owners[~is_fine], self._flow.advanced(coarse, half), time + float(half), half, weights)

    def _inner_points(self, part: FlowPart, paid: Array) -> tuple[list[tuple[Enclosure, Array]], Array]:
        """The two points with their losses, and what a changing w has added by the part's end."""
        inner = [Enclosure(point.mid, point.rad + part.fourth / ON_VALUES) for point in part.controls[1:3]]
        if self._is_held:
            return [(point, self._added(point.mid, point.rad)) for point in inner], paid
        totals = [paid + self._added(0 * part.fourth, part.fourth / ON_VARIATION)]
        for before, after in zip(part.controls, part.controls[1:], strict=False):
            step = after - before
            totals.append(totals[-1] + self._added(step.mid, step.rad))
        return list(zip(inner, totals[1:3], strict=True)), totals[3]

    def _added(self, rows: Array, doubts: Array) -> Array:
        """The most that w adds along each row, in the columns of `Controls.losses`."""
        doubted = product(doubts[:, self._on_w], self._observed.reach[self._on_w])
        return np.column_stack([self._observed.disturbance_effect(rows), doubted])


def with_last_values(controls: Controls, chosen: Array, observed: Observed) -> Controls:
    """With the last value of each chosen quantity as one more control point. The next sample then need not vouch
    for it. It cannot where the input enters the quantity, since it has another input."""
    last = controls.last[chosen]
    on_w = slice(observed.pairs + 1, None)
    losses = controls.last_losses[chosen]
    losses[:, -1] += 2 * product(last.rad[:, on_w], observed.reach[on_w])
    return Controls(
        np.r_[controls.owners, np.flatnonzero(chosen)],
        np.r_[controls.times, np.ones(len(losses))],
        Enclosure.joined([controls.points, last]),
        np.r_[controls.losses, losses],
        controls.first,
        controls.last,
        controls.last_losses,
        np.where(chosen, rational(0), controls.gaps),
    )


def losses_of_leaving_out(controls: Controls, observed: Observed, columns: Array) -> Array:
    """For each quantity, roughly what it loses if the rows are not to see these entries of z.

    The first is for taking them at their worst. The second is for cancelling them, which at worst loses all by which
    the curve can leave its chord.
    """
    points = rounded(controls.points.mid)
    times = controls.times[:, None]
    chords = (1 - times) * rounded(controls.first[controls.owners]) + times * rounded(
        controls.last.mid[controls.owners]
    )
    bends = np.abs(points - chords)
    is_unbounded = ((points != 0) & columns & observed.is_open).any(axis=1)
    losses = np.zeros((2, len(controls.first)))
    for of_one_way, sizes in zip(losses, (np.abs(points) * columns, bends), strict=True):
        np.maximum.at(of_one_way, controls.owners, np.where(is_unbounded, np.inf, sizes @ rounded(observed.reach)))
    return losses.astype(np.float32)  # so that the last bits of a sum decide nothing


def as_rows(
    controls: Controls, observed: Observed, cancelled: Array, may_cancel: Array, drops_input: Array, measured: bool
) -> tuple[Array, Array, Array]:
    """Rows on (x, u), the quantity of each, and by how much each must keep that quantity's limit.

    `cancelled` marks the entries of z that the last value is to cancel. For each quantity, `may_cancel` says whether
    to do that, which needs the next state to keep its limit. `drops_input` says whether the input is then taken at its
    worst.
    """
    owners = controls.owners
    last = controls.last[owners]
    shares = np.where(may_cancel[owners], _shares(controls.points.mid, last.mid, observed.reach * cancelled), mpq(0))
    points = (controls.points - last * shares[:, None]) * (1 / (1 - shares))[:, None]
    constant = observed.pairs
    if measured:  # the input has answered this very w, so the last value cancels it too
        losses = observed.disturbance_support(points.mid) + product(
            points.rad[:, constant + 1 :], observed.reach[constant + 1 :]
        )
    else:
        parts = (controls.losses - shares[:, None] * controls.last_losses[owners]) / (1 - shares[:, None])
        # A gain here would loosen a row as w grows, and a set for a wider w would then fail for this one.
        losses = np.maximum(parts, np.minimum(controls.losses, mpq(0))).sum(axis=1)
    points = points[:, : constant + 1]
    is_open = observed.is_open[: constant + 1]
    is_input = (np.arange(constant + 1) >= len(observed.rows)) & (np.arange(constant + 1) < constant)
    short = np.where(points.rad == 0, points.mid, rational(rounded(points.mid)))
    short = np.where(is_input & drops_input[owners, None], mpq(0), short)
    doubts = points.rad + np.abs(points.mid - short)
    losses = losses + product(doubts, observed.reach[: constant + 1])
    rows, sources = _around_open_doubts(short, rounded_up(doubts) * is_open)
    on_pairs, constants = observed.on_pairs(rows)
    return on_pairs, owners[sources], losses[sources] + constants


def _shares(points: Array, last: Array, sizes: Array) -> Array:
    """By least squares."""
    weighted = last * sizes * sizes
    squares = (weighted * last).sum(axis=1)
    shares = (weighted * points).sum(axis=1) / np.where(squares == 0, 1, squares)
    return np.asarray(np.minimum(np.maximum(shares, mpq(0)), _MOST_SHARE))


def _around_open_doubts(rows: Array, doubts: Array) -> tuple[Array, Array]:
    """A doubt on an open variable cannot be paid for by a loss, so the row is taken at each extreme of it.

    A box of q sides lies in the hull of its middle plus or minus q times each half-width.
    """
    blocks = []
    sources = []
    for index, (row, doubt) in enumerate(zip(rows, doubts, strict=True)):
        offsets = rational(np.diag(doubt)[doubt != 0])
        extremes = row + len(offsets) * np.vstack([offsets, -offsets]) if len(offsets) else row[None]
        blocks.append(extremes)
        sources += [index] * len(extremes)
    return np.vstack(blocks), np.array(sources)
