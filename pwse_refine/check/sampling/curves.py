"""Rows on (x, u) that keep a limit at every time within a sample, for one mode.

The curve of the limited quantity lies below the mean of its control points: see `flow`. So it is enough that each
inner control point keeps the limit. The value where two parts meet is a mean of the inner control points beside it.

Where w changes, the most that it adds by the time t is the integral of its support along the slope of the held curve.
That slope is a mean of the differences of the control points. So each control point pays for the differences before it.

A control point P sees the input, which would cost a piecewise set a dimension. But the next state keeps the limit, so
the last value e does. For a share s below 1 it is then enough that `P - s e` keeps `1 - s` times the bound, and s can
be chosen to cancel the input. What is left of the input is taken at its worst.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from gmpy2 import mpq

from ..arithmetic import Array, Enclosure, extremes, product, rational, rounded, rounded_up
from ..errors import require
from ..problem import MOST_ROWS
from ..tables import Entries
from .flow import ON_VALUES, ON_VARIATION, Flow, FlowPart, TooManyParts
from .observed import Observed


@dataclass(frozen=True, eq=False)
class Controls:
    """The control points of some quantities. Each must keep its quantity's limit by its loss."""

    owners: Array  # the quantity of each point
    times: Array  # roughly where each stands, in samples
    points: Enclosure  # rows on z. Their radius has the remainder too.
    losses: Array  # what an unseen w adds, with a column for each of its summands and one for the doubts
    last: Enclosure  # for each quantity, its value at the end
    last_losses: Array
    gaps: Array  # by how much more than a held w can show the end must keep the limit


def controls_of(generator: Array, observed: Observed, rows: Array, is_held: bool, plan: Entries) -> Controls:
    """The plan says only how finely to divide the sample: by a weight on the error in each entry of each row."""
    flow = Flow(generator)
    count = plan.count("parts", 1, 100)
    most = plan.count("most_points", 0, MOST_ROWS)
    weights = plan.floats("weights", *rows.shape)
    overshoot, remainder = plan.floats("accuracy", 2)

    def is_fine(owners: Array, _: Any, part: FlowPart) -> Array:
        """The control points overshoot a peak by about a quarter of their second difference."""
        points = np.array([rounded(control.mid) for control in part.controls])
        errors = np.abs(np.diff(points, 2, axis=0)).max(axis=0) / 4 / overshoot
        errors += rounded(part.fourth) / ON_VARIATION / remainder
        return np.asarray((errors * weights[owners]).sum(axis=1) <= 1)

    paid = rational(np.zeros((len(rows), len(observed.summands) + 1)))  # what a w that changes has added so far
    batches = []
    last = Enclosure.of(rows)
    for index in range(count):
        parts = flow.parts(last, np.arange(len(rows)), mpq(index, count), mpq(1, count), is_fine)
        for owners, time, length, part in parts:
            totals = [paid[owners]] * 4 if is_held else _paid_by_each_point(observed, part, paid[owners])
            paid[owners] = totals[3]
            for place in (1, 2):
                points = Enclosure(part.controls[place].mid, part.controls[place].rad + part.fourth / ON_VALUES)
                losses = _added(observed, points.mid, points.rad) if is_held else totals[place]
                batches.append((owners, np.full(len(owners), float(time + place * length / 3)), points, losses))
            if sum(len(batch[0]) for batch in batches) > most:
                raise TooManyParts
        last = flow.advanced(last, mpq(1, count))
    least_held = _added(observed, last.mid, -last.rad)
    last_losses = least_held if is_held else paid
    all_owners, times, losses = (np.concatenate([batch[k] for batch in batches]) for k in (0, 1, 3))
    points = Enclosure.joined([batch[2] for batch in batches])
    return Controls(all_owners, times, points, losses, last, last_losses, (last_losses - least_held).sum(axis=1))


def _paid_by_each_point(observed: Observed, part: FlowPart, paid: Array) -> list[Array]:
    totals = [paid + _added(observed, 0 * part.fourth, part.fourth / ON_VARIATION)]
    for before, after in pairwise(part.controls):
        step = after - before
        totals.append(totals[-1] + _added(observed, step.mid, step.rad))
    return totals


def _added(observed: Observed, rows: Array, doubts: Array) -> Array:
    """The most that w adds along each row, in the columns of `Controls.losses`."""
    return np.column_stack([observed.disturbance_effect(rows), observed.disturbance_doubt(doubts)])


def with_last_values(controls: Controls, chosen: Array, observed: Observed) -> Controls:
    """With each chosen quantity's last value as one more control point. The next sample then need not vouch for it."""
    last = controls.last[chosen]
    losses = controls.last_losses[chosen]
    losses[:, -1] += 2 * observed.disturbance_doubt(last.rad)
    return replace(
        controls,
        owners=np.r_[controls.owners, np.flatnonzero(chosen)],
        times=np.r_[controls.times, np.ones(len(losses))],
        points=Enclosure.joined([controls.points, last]),
        losses=np.r_[controls.losses, losses],
        gaps=np.where(chosen, rational(0), controls.gaps),
    )


def as_rows(
    controls: Controls, observed: Observed, shares: Array, drops_input: Array, measured: bool
) -> Iterator[tuple[int, Array, Any]]:
    """For each row on (x, u): its quantity, the row, and by how much it must keep that quantity's limit.

    Each point has a share of the last value. `drops_input` says for each quantity whether u is taken at its worst.
    """
    require(((shares >= 0) & (shares < 1)).all(), "a share of the last value must be from 0 to below 1")
    owners = controls.owners
    points = (controls.points - controls.last[owners] * shares[:, None]) * (1 / (1 - shares))[:, None]
    if measured:  # the input has answered this very w, so the last value cancels it too
        losses = observed.disturbance_support(points.mid) + observed.disturbance_doubt(points.rad)
    else:
        parts = (controls.losses - shares[:, None] * controls.last_losses[owners]) / (1 - shares[:, None])
        # A gain here would loosen a row as w grows, and a set for a wider w would then fail for this one.
        losses = np.maximum(parts, np.minimum(controls.losses, mpq(0))).sum(axis=1)
    entries = np.arange(observed.pairs + 1)
    points = points[:, entries]
    is_input = (entries >= len(observed.rows)) & (entries < observed.pairs)
    short = np.where(points.rad == 0, points.mid, rational(rounded(points.mid)))
    short = np.where(is_input & drops_input[owners, None], mpq(0), short)
    doubts = points.rad + np.abs(points.mid - short)
    losses = losses + product(doubts, observed.reach[entries])
    # A doubt on an open variable cannot be paid for by a loss, so the row is taken at each extreme of it.
    blocks = list(map(extremes, short, rounded_up(doubts) * observed.is_open[entries]))
    sources = np.repeat(np.arange(len(blocks)), list(map(len, blocks)))
    rows, constants = observed.on_pairs(np.vstack(blocks))
    return zip(owners[sources].tolist(), rows, losses[sources] + constants, strict=True)
