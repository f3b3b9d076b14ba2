"""Limits at the samples that keep the stated limits at all times.

A limit holds by itself, or it is tightened by what it can pass its chord by, or its curve gets rows. Each way is safe.
The witnesses choose among them, so they decide only how much is lost.
"""

import itertools
import pickle
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gmpy2 import mpq

from ..arithmetic import Array, product, rational, rounded, rounded_up
from ..errors import require
from ..problem import (
    MOST_MODES,
    MOST_ROWS,
    Ask,
    Limits,
    NodeLimits,
    Statement,
    SwitchingGraph,
    System,
    combination,
    no_limits,
    stated_ends,
    summands_of,
    variable_ends,
)
from ..tables import Entries
from .chord import are_monotone, are_never_crossed, chord_losses
from .curves import Controls, as_rows, controls_of, with_last_values
from .flow import TooManyParts
from .hold import stated_generators
from .mixtures import corners_of, curvature_within_sample, gap_divisor, mixtures
from .observed import Observed
from .quantities import Quantities

BETWEEN = " between samples"  # ends the label of each row


@dataclass(frozen=True, eq=False)
class AddedLimits:
    """With these at the samples, the stated limits hold at all times. All rows are on (x, u)."""

    rows: Limits
    losses: Array  # by how much each limit on the state is tightened
    inputs: Limits  # on u alone
    halfway: Limits  # further limits that only an upper bound needs
    at_nodes: tuple[Limits, ...]

    def applied_to(self, system: System) -> System:
        state = system.state
        if self.losses.any():
            state = replace(state.tightened(self.losses), outer=state.outer or state)
        tightened = replace(system, state=state, input=system.input & self.inputs.only_inner())
        return tightened.limited(self.rows.only_inner() & self.halfway)


class Bounding:
    """What is known so far. A quantity `is_pending` until its limit has been shown to hold between the samples."""

    def __init__(self, statement: Statement, system: System, node_limits: Sequence[NodeLimits], ask: Ask) -> None:
        self.statement = statement
        self.system = system
        is_plain = statement.graph is None or (statement.graph.count == 1 and not node_limits)
        self.graph = None if is_plain else statement.graph
        self.quantities = Quantities.of(system, self.graph or SwitchingGraph.of_one_node(1), node_limits)
        self.limits = limits = self.quantities.limits
        n = len(system.state.names)
        self.has_input = np.asarray(limits.H[:, n:].any(axis=1))
        self.is_pending = np.asarray(limits.H[:, :n].any(axis=1))
        self.steps = stated_generators(statement)
        self.losses = rational(np.zeros(len(limits.h)))
        self.implied = no_limits(limits.names)
        rows = rational(ask("observed rows", self).exact("rows", None, n))
        ends = np.c_[stated_ends(system.state, rows), variable_ends(system.input)]
        self._look_from(Observed(rows, ends, summands_of(statement.plant.disturbance, "disturbance")))
        if len(chosen := self.chord_candidates):
            holds = are_monotone(self.rows[chosen], self.generators)
            holds |= are_never_crossed(self.rows[chosen], limits.h[chosen], self.generators, self.observed)
            self.is_pending[chosen[holds]] = False
        if node_limits and self.is_pending.any():  # what every node limits has a bound at each sample
            by_node = np.array([stated_ends(system.state & at.state, rows) for at in node_limits])
            ends = np.c_[np.array([by_node[:, 0].min(axis=0), by_node[:, 1].max(axis=0)]), ends[:, len(rows) :]]
            self._look_from(replace(self.observed, ends=ends))

    def _look_from(self, observed: Observed) -> None:
        self.observed = observed
        self.rows = observed.on_z(self.limits.exact_H)
        self.generators = [observed.generator(step) for step in self.steps]

    @property
    def chord_candidates(self) -> Array:
        return np.flatnonzero(self.is_pending & ~self.has_input)

    def tighten(self, plan: Entries) -> None:
        chosen = plan.indices("quantities", len(self.rows), None)
        if len(chosen):
            losses = chord_losses(self.rows[chosen], self.generators, self.observed)
            is_bounded = np.isfinite(rounded(losses)).all()
            require(is_bounded and np.isin(chosen, self.chord_candidates).all(), "a chord gives no bound")
            self.losses[chosen] = rational(losses)
            self.is_pending[chosen] = False

    def move_ends(self, plan: Entries) -> None:
        """Of some entries of (y, u). New ends become limits at the samples. Without them, the entries count as open."""
        chosen = plan.indices("entries", self.observed.pairs, None)
        if not len(chosen):
            return
        ends = self.observed.ends.copy()
        ends[:, chosen] = plan.floats("ends", 2, len(chosen)) if "ends" in plan else [[-np.inf], [np.inf]]
        if "ends" in plan:
            names = self.limits.names
            rows = np.vstack([self.observed.to_pairs[chosen], -self.observed.to_pairs[chosen]])
            bounds = np.r_[ends[1, chosen], -ends[0, chosen]]
            labels = [
                f"{combination(rounded(row), names)} <= {h:g}, as implied" for row, h in zip(rows, bounds, strict=True)
            ]
            self.implied &= Limits.of_rationals(rows, bounds, tuple(labels), names)
        self._look_from(replace(self.observed, ends=ends))

    def edges_of(self, mode: int) -> list[tuple[int | None, int | None, set[int]]]:
        """The start and the end of each edge in this mode, and the quantities that it keeps. None is every node."""
        common = set(range(self.quantities.common))
        if self.graph is None:
            return [(None, None, common)]
        edges = zip(self.graph.edges.tolist(), self.quantities.by_edge, strict=True)
        return [(start, end, common | set(shared)) for (start, end, edge_mode), shared in edges if edge_mode == mode]


class CurveRows:
    """Rows for the quantities that are still pending. Under mixtures, the modes are those of a grid."""

    def __init__(self, bounding: Bounding, ask: Ask) -> None:
        self.bounding = bounding
        self.is_on_grid = bounding.statement.is_mixed and bool(bounding.is_pending.any())
        self.widest_gaps = rational(np.zeros(len(bounding.rows)))  # to a grid of the corners alone
        self._controls: dict[Any, Controls] = {}
        if self.is_on_grid:
            self.corners = corners_of(bounding.generators, ask("observed corners", bounding.generators))
            sizes = np.abs(bounding.rows[bounding.is_pending, : len(bounding.observed.rows)])
            gaps = bounding.observed.largest(product(sizes, curvature_within_sample(self.corners)))
            if not np.isfinite(rounded(gaps)).all():
                raise OverflowError("the mixtures' curves have no bound, since a variable has no limits")
            self.widest_gaps[bounding.is_pending] = gaps

    def modes(self, order: int) -> Iterator[tuple[int, Array, Array]]:
        """Each mode that has pending quantities, with its generator and those quantities."""
        generators = mixtures(self.corners, order) if self.is_on_grid else self.bounding.generators
        for mode, generator in enumerate(generators):
            kept = [quantity for _, _, on_edge in self.bounding.edges_of(mode) for quantity in on_edge]
            if len(quantities := np.intersect1d(np.flatnonzero(self.bounding.is_pending), kept).astype(int)):
                yield mode, generator, quantities

    def controls(self, generator: Array, quantities: Array, plan: Entries) -> Controls:
        """A search asks for them too, so they are remembered."""
        bounding = self.bounding
        key = pickle.dumps([generator.tolist(), quantities, *map(plan.table.get, ("parts", "weights", "accuracy"))])
        if key not in self._controls:
            rows = bounding.rows[quantities]
            self._controls[key] = controls_of(generator, bounding.observed, rows, bounding.statement.is_held, plan)
        return self._controls[key]

    def added(self, plan: Entries) -> AddedLimits:
        bounding = self.bounding
        rows = _Rows(bounding)
        for mode in range(len(bounding.steps)):
            for start, end, kept in bounding.edges_of(mode):
                for quantity, node in itertools.product(kept, (start, end)):
                    rows.tighten(node, quantity, bounding.losses[quantity])
        order = plan.count("order", 1, MOST_MODES)
        gaps = self.widest_gaps / gap_divisor(len(self.corners), order) if self.is_on_grid else self.widest_gaps
        modes = list(self.modes(order))
        for (mode, generator, quantities), of_mode in zip(modes, plan.parts("modes", len(modes)), strict=True):
            # The next sample has another input, so it cannot vouch for a quantity that the input enters.
            has_input = bounding.has_input[quantities]
            has_last_row = has_input | (of_mode.indices("last_rows", 2, len(quantities)) == 1)
            controls = with_last_values(self.controls(generator, quantities, of_mode), has_last_row, bounding.observed)
            shares = rational(of_mode.exact("shares", len(controls.owners))) * ~has_input[controls.owners]
            drops_input = ~has_input & of_mode.flag("drops_input")
            points = list(as_rows(controls, bounding.observed, shares, drops_input, bounding.statement.plant.measured))
            for start, end, kept in bounding.edges_of(mode):
                for owner, point, loss in points:
                    if quantities[owner] in kept:
                        rows.add(start, quantities[owner], point, loss + gaps[quantities[owner]])
                for quantity, gap in zip(quantities, controls.gaps, strict=True):
                    if quantity in kept:
                        rows.tighten(end, quantity, gap + gaps[quantity])
                        rows.tighten(start, quantity, gaps[quantity])
        return rows.as_added(limits_of_rows(plan.part("halfway"), bounding.limits.names))


class _Rows:
    """The added rows so far: those for all nodes under None, and each node's own. Of equal rows the tightest stays."""

    def __init__(self, bounding: Bounding) -> None:
        self._bounding = bounding
        self._limits = bounding.limits
        self._losses = rational(np.zeros(len(bounding.system.state.h)))
        self._bounds: dict[int | None, dict[tuple[Any, ...], tuple[Any, int]]] = defaultdict(dict)

    def add(self, node: int | None, quantity: int, row: Array, loss: Any) -> None:
        entry = mpq(self._limits.h[quantity]) - loss, quantity
        by_row = self._bounds[node]
        by_row[tuple(row)] = min(by_row.get(tuple(row), entry), entry)
        if len(by_row) > MOST_ROWS:
            raise TooManyParts

    def tighten(self, node: int | None, quantity: int, loss: Any) -> None:
        """The quantity's own limit. A node that has it only up to rounding is given it, even with no loss."""
        if quantity < len(self._losses):
            self._losses[quantity] = max(self._losses[quantity], loss)
        elif loss or self._bounding.quantities.is_inexact[quantity]:
            self.add(node, quantity, self._limits.exact_H[quantity], loss)

    def as_added(self, halfway: Limits) -> AddedLimits:
        bounding = self._bounding
        implied = bounding.implied
        n = len(bounding.system.state.names)
        # With a delay it is a past input that acts, so a bound on it must pass through the delay as the rows do.
        on_input = np.asarray(~implied.H[:, :n].any(axis=1) & (not bounding.statement.delay))
        inputs = implied[on_input].through(np.eye(len(implied.names))[:, n:], bounding.system.input.names)
        at_nodes = tuple(map(self._at, range(bounding.graph.count))) if bounding.graph else ()
        losses = rounded(rounded_up(self._losses))
        return AddedLimits(implied[~on_input] & self._at(None), losses, inputs, halfway, at_nodes)

    def _at(self, node: int | None) -> Limits:
        by_row = self._bounds[node]
        rows = np.array(list(by_row), object).reshape(len(by_row), len(self._limits.names))
        bounds = -rounded(rounded_up(-np.array([bound for bound, _ in by_row.values()], object)))
        labels = tuple(self._limits.labels[quantity] + BETWEEN for _, quantity in by_row.values())
        return Limits.of_rationals(rows, bounds, labels, self._limits.names)


def added_limits(statement: Statement, system: System, node_limits: Sequence[NodeLimits], ask: Ask) -> AddedLimits:
    """`system` has the stated limits."""
    bounding = Bounding(statement, system, node_limits, ask)
    bounding.tighten(ask("chords", bounding))
    bounding.move_ends(ask("implied ends", bounding))
    bounding.tighten(ask("closer chords", bounding))
    bounding.move_ends(ask("open ends", bounding))
    curve_rows = CurveRows(bounding, ask)
    return curve_rows.added(ask("curves", curve_rows))


def limits_of_rows(entries: Entries, names: tuple[str, ...]) -> Limits:
    h = entries.floats("h", None, default=[])
    labels = entries.texts("labels", len(h), default=[])
    return Limits.of_rationals(rational(entries.exact("H", len(h), len(names))), h, labels, names)
