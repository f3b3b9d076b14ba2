"""Choose the rows for the curves of the limited quantities: how many, and whether they may see the input."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from gmpy2 import mpq

from pwse_refine.check.arithmetic.enclosures import Enclosure
from pwse_refine.check.arithmetic.rationals import product, rational, rounded, rounded_up
from pwse_refine.check.problem.limits import MOST_ROWS
from pwse_refine.check.sampling.between import BETWEEN, CurveRows
from pwse_refine.check.sampling.curves import Controls, with_last_values
from pwse_refine.check.sampling.flow import Flow
from pwse_refine.check.sampling.hold import LARGEST_ENTRY
from pwse_refine.check.tables import Entries
from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.planning.mixtures import order_within_sample

WAY_OUT = "shorten sample_time, give closer limits, or set it to false for the sampled model alone"
NO_BOUND_ON_MIXTURES = (
    "system.between_samples: the curves of the modes' mixtures have no close bound, since a variable has no limits, or "
    f"the modes differ too much within a sample; {WAY_OUT}"
)
_SMALL_BEND = 0.03  # of a quantity's range: for this the rows leave the input out ...
_LARGE_BEND = 0.2  # ... and the same, among known modes
_CANCELLING_WORTH = 3.3  # how many times more cancelling may lose than taking the worst
_TIED_PARTS = 3  # the fewest parts of a sample, for rows that are tied to the input
_MOST_SHARE = mpq(255, 256)


@dataclass(frozen=True)
class Accuracy:
    """What the rows may lose, as shares of a quantity's range."""

    remainder: float  # which every state pays
    overshoot: float  # of the control points, which only a state pays whose curve has its peak there
    most_points: int  # for each quantity, on average


# The first that needs few enough rows is taken.
ACCURACIES = Accuracy(5e-3, 5e-3, 16), Accuracy(5e-3, 2e-2, 16), Accuracy(5e-3, 8e-2, 1000), Accuracy(5e-2, 0.1, 1000)


class CurvePlanner:
    def __init__(self, curve_rows: CurveRows, ranges: Array, is_precise: bool) -> None:
        self._curve_rows = curve_rows
        self._bounding = curve_rows.bounding
        self._statement = curve_rows.bounding.statement
        self._ranges = ranges
        self._is_precise = is_precise

    def plan(self, accuracy: Accuracy) -> dict[str, Any]:
        """It raises `TooManyParts` if the curves cannot be followed so closely."""
        order = self._order(accuracy)
        modes = None if self._is_precise else self._modes(order, accuracy, is_tied=False)
        if modes is not None:
            return {"order": order, "modes": modes}
        modes = self._modes(order, accuracy, is_tied=True)
        return {"order": order, "modes": modes, "halfway": self._halfway() if modes else None}

    def _order(self, accuracy: Accuracy) -> int:
        if not self._curve_rows.is_on_grid:
            return 1
        excess = float((rounded(self._curve_rows.widest_gaps) / (accuracy.remainder * self._ranges)).max())
        order = order_within_sample(len(self._curve_rows.corners), excess)
        if order is None:
            raise InputError(NO_BOUND_ON_MIXTURES)
        return order

    def _modes(self, order: int, accuracy: Accuracy, is_tied: bool) -> list[dict[str, Any]] | None:
        """A plan for each mode with pending quantities. None if the rows would have to be tied to the input."""
        bounding = self._bounding
        plans = []
        left = MOST_ROWS
        for _, generator, quantities in self._curve_rows.modes(order):
            plan = {
                "parts": _TIED_PARTS if is_tied else 1,
                "most_points": min(left, accuracy.most_points * len(quantities)),
                "weights": self._weights(generator, quantities).tolist(),
                "accuracy": [accuracy.overshoot, accuracy.remainder],
            }
            controls = self._curve_rows.controls(generator, quantities, Entries(plan))
            if not is_tied and not self._may_leave_out_inputs(quantities, controls):
                return None
            if bounding.graph is None:  # on a graph, each node has only the rows of its own edges
                left -= len(controls.owners)
            # A row of its own loses less than a gap, which tightens the limit for every state.
            has_last_row = bounding.has_input[quantities] | (self._is_precise & (controls.gaps > 0))
            controls = with_last_values(controls, has_last_row, bounding.observed)
            drops_input = not (is_tied or self._acts_through_the_state)
            shares = self._shares(quantities, controls, self._left_out(drops_input))
            plans.append(plan | {"last_rows": has_last_row, "drops_input": drops_input, "shares": shares})
        return plans

    @property
    def _acts_through_the_state(self) -> bool:
        """With a delay or a gain, the input that acts is a part of the state anyway."""
        return self._statement.delay > 0 or self._statement.gain is not None

    def _weights(self, generator: Array, quantities: Array) -> Array:
        """What each entry of a row costs, as a share of the range; or for an open variable, of its own effect."""
        observed = self._bounding.observed
        rows = Enclosure.of(self._bounding.rows[quantities])
        effects = np.maximum(rounded(rows.size), rounded(Flow(generator).advanced(rows, mpq(1)).size))
        effects = np.maximum(effects, np.abs(rounded(product(rows.mid[:, : len(generator)], generator))))
        relative = np.where(effects > 0, effects, np.inf)
        weights = np.where(observed.is_open, 1 / relative, rounded(observed.reach) / self._ranges[quantities, None])
        return np.asarray(weights.clip(0, LARGEST_ENTRY))

    def _may_leave_out_inputs(self, quantities: Array, controls: Controls) -> bool:
        bounding = self._bounding
        if not bounding.system.input.names or self._acts_through_the_state:
            return True
        losses = self._losses_of_leaving_out(quantities, controls, self._left_out(True)).min(axis=0)
        # A tied row for one known mode would bind the input of every other too.
        branches = bounding.graph.branches if bounding.graph else len(bounding.steps) > 1
        most = _LARGE_BEND if branches and self._statement.mode_known else _SMALL_BEND
        return bool(((losses / self._ranges[quantities])[~bounding.has_input[quantities]] <= most).all())

    def _left_out(self, drops_input: bool) -> Array:
        """The entries of z that a row is not to see. It never sees w, though the input answers one that is measured."""
        observed = self._bounding.observed
        place = np.arange(len(observed.reach))
        is_input = (place >= len(observed.rows)) & (place < observed.pairs)
        return np.asarray((is_input & drops_input) | ((place > observed.pairs) & self._statement.plant.measured))

    def _losses_of_leaving_out(self, quantities: Array, controls: Controls, columns: Array) -> Array:
        """For each quantity, roughly what it loses if the rows are not to see these entries of z.

        The first is for taking them at their worst. The second is for cancelling them, which at worst loses all by
        which the curve can leave its chord.
        """
        observed = self._bounding.observed
        points = rounded(controls.points.mid)
        times = controls.times[:, None]
        first = rounded(self._bounding.rows[quantities[controls.owners]])
        bends = np.abs(points - ((1 - times) * first + times * rounded(controls.last.mid[controls.owners])))
        is_unbounded = ((points != 0) & columns & observed.is_open).any(axis=1)
        losses = np.zeros((2, len(quantities)))
        for of_one_way, sizes in zip(losses, (np.abs(points) * columns, bends), strict=True):
            np.maximum.at(of_one_way, controls.owners, np.where(is_unbounded, np.inf, sizes @ rounded(observed.reach)))
        return losses.astype(np.float32)  # so that the last bits of a sum decide nothing

    def _shares(self, quantities: Array, controls: Controls, left_out: Array) -> Array:
        """Of the last value, so that it cancels those entries of each point, by least squares."""
        at_worst, by_cancelling = self._losses_of_leaving_out(quantities, controls, left_out)
        # Every state pays for taking them at their worst, and only some pay for cancelling.
        cancels = ~self._bounding.has_input[quantities] & (by_cancelling < _CANCELLING_WORTH * at_worst)
        last = controls.last.mid[controls.owners]
        weighted = last * (self._bounding.observed.reach * left_out) ** 2
        squares = (weighted * last).sum(axis=1)
        shares = (weighted * controls.points.mid).sum(axis=1) / np.where(squares == 0, 1, squares)
        return np.asarray(np.minimum(np.maximum(shares, mpq(0)), _MOST_SHARE) * cancels[controls.owners])

    def _halfway(self) -> dict[str, Any] | None:
        """Tied rows mean a long sample, whose limits at the ends alone would give a loose upper bound."""
        bounding = self._bounding
        serves_every_mode = len(bounding.steps) == 1 or not self._statement.mode_known
        if bounding.graph or not serves_every_mode or self._statement.plant.measured:
            return None
        # A norm's own rows lie inside it, so they are no limits that the user has stated.
        stated = bounding.limits.outer or bounding.limits
        is_chosen = bounding.is_pending & (stated.H == bounding.limits.H).all(axis=1)
        limits = bounding.limits[is_chosen]
        start = Enclosure.of(bounding.rows[is_chosen])
        halfway = rational(rounded(Flow(bounding.generators[0]).advanced(start, mpq(1, 2)).mid))
        H, constants = bounding.observed.on_pairs(halfway)
        h = rounded(rounded_up(rational(limits.h) - constants - bounding.observed.disturbance_support(halfway)))
        return {"H": H, "h": h, "labels": [label + BETWEEN for label in limits.labels]}
