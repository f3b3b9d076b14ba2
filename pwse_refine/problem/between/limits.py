"""Choose, for each limit, the cheapest way to keep it between the samples.

In order: it holds by itself; it is tightened a little; or its curve gets rows, on the state alone if that loses little.
Every way is safe, so the choice only decides how much is lost.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from gmpy2 import mpq

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact.enclosures import Enclosure
from pwse_refine.numerics.exact.exponential import reachable, sampled
from pwse_refine.numerics.exact.rationals import null_space, product, rational, rounded, rounded_up
from pwse_refine.problem import values
from pwse_refine.problem.between import chord, curves
from pwse_refine.problem.between.added import BETWEEN, AddedLimits
from pwse_refine.problem.between.curves import Accuracy, Controls, Curves, TooManyRows
from pwse_refine.problem.between.flow import Flow
from pwse_refine.problem.between.implied import implied_ends
from pwse_refine.problem.between.mixtures import grid_within_sample
from pwse_refine.problem.between.observed import Observed, observed_rows
from pwse_refine.problem.between.quantities import Quantities
from pwse_refine.problem.disturbances import summands_of
from pwse_refine.problem.ends import stated_ends, variable_ends
from pwse_refine.problem.graph import Graph
from pwse_refine.problem.limits import Limits, NodeLimits, combination
from pwse_refine.problem.loops import System
from pwse_refine.problem.sampling import Plant

_WAY_OUT = "shorten sample_time, give closer limits, or set it to false for the sampled model alone"

# Each of these is a share of the limited quantity's range.
_SMALL_LOSS = 5e-4  # for which a limit is only tightened
_SMALL_BEND = 0.03  # for which the rows leave the input out ...
_LARGE_BEND = 0.2  # ... and the same, among known modes
_LEAST_ROOM = 0.01  # from the origin to the limit, for that distance to count as the range
_WIDE_MOVE = 4  # in one sample: a variable that can move a quantity so far gets closer ends

# The first that needs few enough rows is taken.
_ACCURACIES = Accuracy(5e-3, 5e-3, 16), Accuracy(5e-3, 2e-2, 16), Accuracy(5e-3, 8e-2, 1000), Accuracy(5e-2, 0.1, 1000)
_RANGE_IN_SAMPLES = 100  # a quantity's range is at most what it can move in so many
_CANCELLING_WORTH = 3.3  # how many times more cancelling may lose than taking the worst
_TIED_PARTS = 3  # the fewest parts of a sample, for rows that are tied to the input
_WALKS = 6
_LONGEST_WALK = 60
_WALK_WORK = 400  # steps times states


@dataclass(frozen=True)
class Setting:
    """What decides between the ways, beside the plant and its limits."""

    period: float
    is_mixed: bool  # whether any mixture of the modes may act
    is_held: bool  # whether w is constant over a sample
    is_mode_known: bool
    has_delay: bool
    has_gain: bool
    is_precise: bool = False  # whether to lose as little as can be, whatever that costs a search


def added_limits(
    plant: Plant, system: System, graph: Graph | None, node_limits: Sequence[NodeLimits], setting: Setting
) -> AddedLimits:
    """`plant` is in continuous time, and `system` has its limits."""
    planner = _Planner(plant, system, graph, node_limits, setting)
    for accuracy in _ACCURACIES:
        try:
            return planner.added(accuracy)
        except TooManyRows:
            continue
    raise InputError(
        f"system.between_samples: the limits would need more than {values.MOST_CONSTRAINTS} rows to hold between the "
        f"samples; {_WAY_OUT}"
    )


class _OfMode(NamedTuple):
    mode: int
    quantities: Array
    controls: Controls


class _Planner:
    def __init__(
        self, plant: Plant, system: System, graph: Graph | None, node_limits: Sequence[NodeLimits], setting: Setting
    ) -> None:
        self._plant = plant
        self._system = system
        self._graph = graph
        self._setting = setting
        self._quantities = Quantities.of(system, graph or Graph.of_one_node(1), node_limits)
        self._limits = limits = self._quantities.limits
        n = len(system.state.names)
        self._has_input = np.asarray(limits.H[:, n:].any(axis=1))
        self._steps = [mode.step.mid * rational(setting.period) for mode in plant.modes]
        rows = observed_rows(limits.exact_H[:, :n], [step[:, :n] for step in self._steps])
        ends = np.c_[stated_ends(system.state, rows), variable_ends(system.input)]
        self._look_from(Observed(rows, ends, summands_of(plant.disturbance, "disturbance")))
        self._is_pending: Array = np.asarray(limits.H[:, :n].any(axis=1))
        self._settle_those_that_hold()
        self._look_from(replace(self._observed, ends=self._ends_at_samples(node_limits)))
        self._losses = rational(np.zeros(len(limits.h)))
        self._implied = limits[np.zeros(len(limits.h), bool)]
        self._at_rest = self._zero_at_rest()
        self._tighten()
        if self._is_pending.any():
            self._add_implied_ends()
            self._tighten()
        if (self._is_pending & self._has_no_room()).any():
            # A doubt on an open variable turns a row about zero, where one on a bounded variable would shift it.
            self._look_from(
                replace(self._observed, ends=np.where(self._at_rest, [[-np.inf], [np.inf]], self._observed.ends))
            )

    def _look_from(self, observed: Observed) -> None:
        self._observed = observed
        self._rows = observed.on_z(self._limits.exact_H)
        self._generators = [observed.generator(step) for step in self._steps]

    def _settle_those_that_hold(self) -> None:
        quantities = np.flatnonzero(self._is_pending & ~self._has_input)
        if len(quantities):
            rows = self._rows[quantities]
            holds = chord.are_monotone(rows, self._generators)
            holds |= chord.are_never_crossed(rows, self._limits.h[quantities], self._generators, self._observed)
            self._is_pending[quantities[holds]] = False

    def _ends_at_samples(self, node_limits: Sequence[NodeLimits]) -> Array:
        """A variable that every node limits has a bound at each sample, though not between them."""
        ends = self._observed.ends.copy()
        if node_limits and self._is_pending.any():
            rows = self._observed.rows
            by_node = np.array([stated_ends(self._system.state & at.state, rows) for at in node_limits])
            ends[:, : len(rows)] = by_node[:, 0].min(axis=0), by_node[:, 1].max(axis=0)
        return ends

    def _zero_at_rest(self) -> Array:
        """The entries of (y, u) that vanish at every equilibrium, such as the speed of a car that must stop."""
        observed = self._observed
        pairs = len(self._limits.names)
        if not self._is_pending.any() or any(step[:, pairs:].any() for step in self._steps):
            return np.zeros(observed.pairs, bool)
        equilibria = null_space(np.vstack([step[:, :pairs] for step in self._steps[: values.MOST_MODES]]))
        return np.asarray(~(product(observed.to_pairs, equilibria.T) != 0).any(axis=1))

    def _has_no_room(self) -> Array:
        """The limits that every equilibrium lies on. The least loss there would leave no set."""
        is_moving = (self._rows[:, : self._observed.pairs] != 0) & ~self._at_rest
        return np.asarray((self._limits.h == 0) & ~is_moving.any(axis=1))

    def _moves(self) -> Array:
        """For each quantity, the most that each entry of z adds to its slope."""
        k = len(self._observed.rows)
        return np.asarray(np.abs(rounded(self._rows[:, :k])) @ np.abs(rounded(np.array(self._generators))).max(axis=0))

    def _ranges(self) -> Array:
        """The size against which each quantity's loss is judged. A far limit does not make a large loss small."""
        observed = self._observed
        varying = np.abs(self._rows) * (np.arange(self._rows.shape[1]) != observed.pairs)
        moves = _RANGE_IN_SAMPLES * self._moves() @ rounded(observed.reach)
        ranges = np.minimum(rounded(observed.largest(varying)), np.where(moves > 0, moves, np.inf))
        room = self._limits.h  # from the origin, where most plants rest
        ranges = np.where(
            (room > _LEAST_ROOM * ranges) | (np.isinf(ranges) & (room > 0)), np.minimum(ranges, room), ranges
        )
        ranges = np.where(np.isfinite(ranges) & (ranges > 0), ranges, np.abs(self._limits.H).max(axis=1, initial=0))
        return np.asarray(ranges.astype(np.float32), float)  # so that the last bits of a sum decide nothing

    def _tighten(self) -> None:
        quantities = np.flatnonzero(self._is_pending & ~self._has_input)
        if not len(quantities):
            return
        losses = chord.chord_losses(self._rows[quantities], self._generators, self._observed)
        may_lose = ~self._has_no_room()[quantities] & (not self._setting.is_precise)
        is_small = rounded(losses) <= _SMALL_LOSS * self._ranges()[quantities] * may_lose
        self._losses[quantities[is_small]] = losses[is_small]
        self._is_pending[quantities[is_small]] = False

    def _add_implied_ends(self) -> None:
        """For the variables that the curves depend on, if they are open or could cross a whole range in a sample."""
        observed = self._observed
        pairs = observed.pairs
        k = len(observed.rows)
        pattern = np.pad(
            np.any([generator[:, :pairs] != 0 for generator in self._generators], axis=0), ((0, pairs - k), (0, 0))
        )
        is_felt = reachable(pattern)[(self._rows[self._is_pending, :pairs] != 0).any(axis=0)].any(axis=0)
        is_wide = (self._moves() * rounded(observed.reach) > _WIDE_MOVE * self._ranges()[:, None]).any(axis=0)
        wanted = is_felt & (is_wide | observed.is_open)[:pairs]
        if not wanted.any():
            return
        unmoved = replace(observed, ends=np.outer([-1, 1], np.full(pairs, np.inf)))
        names = self._limits.names
        common = self._limits[np.arange(len(self._limits.h)) < self._quantities.common]
        common &= self._system.input.through(np.eye(len(names))[len(self._system.state.names) :], names)
        H = np.vstack([rounded(unmoved.on_z(common.exact_H)[:, :pairs]), -np.eye(pairs), np.eye(pairs)])
        h = np.r_[common.h, -observed.ends[0], observed.ends[1]]
        walks = self._walks(min(_LONGEST_WALK, _WALK_WORK // k))
        steps = {mode: rounded(sampled(unmoved.generator(self._steps[mode])).mid) for mode in np.unique(walks)}
        is_finite = np.isfinite(h)
        by_walk = [
            implied_ends(np.array([steps[mode] for mode in walk]), H[is_finite], h[is_finite], wanted) for walk in walks
        ]
        ends = np.array([np.min(by_walk, axis=0)[0], np.max(by_walk, axis=0)[1]])
        is_closer = ends[1] - ends[0] < (observed.ends[1] - observed.ends[0]) / 2
        rows = np.vstack([observed.to_pairs[is_closer], -observed.to_pairs[is_closer]])
        bounds = np.r_[ends[1, is_closer], -ends[0, is_closer]]
        labels = [
            f"{combination(row, names)} <= {bound:g}, as implied"
            for row, bound in zip(rounded(rows), bounds, strict=True)
        ]
        self._implied = Limits.of_rationals(rows, bounds, tuple(labels), names)
        self._look_from(replace(observed, ends=np.where(is_closer, ends, observed.ends)))

    def _walks(self, length: int) -> Array:
        """Sequences of modes that can occur. On a graph they start at several nodes, and the bounds serve them all."""
        graph = self._graph
        if graph is None:
            return np.zeros((1, length), int)
        edges = [
            np.array([leaving[0] for leaving in graph.leaving])[np.linspace(0, graph.count - 1, _WALKS).astype(int)]
        ]
        while len(edges) < length:
            edges.append(np.array([graph.leaving[node][0] for node in graph.edges[edges[-1], 1]]))
        return np.unique(graph.edges[np.array(edges).T, 2], axis=0)

    def added(self, accuracy: Accuracy) -> AddedLimits:
        rows = _Rows(self._limits, len(self._system.state.h))
        for quantity in np.flatnonzero(self._losses != 0).tolist():
            for node in self._nodes_that_keep(quantity):
                rows.tighten(node, quantity, self._losses[quantity])
        for quantity in np.flatnonzero(self._quantities.is_inexact).tolist():
            for node in self._nodes_that_keep(quantity):
                rows.add(node, quantity, self._limits.exact_H[quantity], mpq(0))
        is_tied = bool(self._is_pending.any()) and self._add_curves(rows, accuracy)
        n = len(self._system.state.names)
        implied = self._implied
        # With a delay it is a past input that acts, so a bound on it must pass through the delay as the rows do.
        on_input = np.asarray(~implied.H[:, :n].any(axis=1) & (not self._setting.has_delay))
        inputs = implied[on_input].through(np.eye(len(implied.names))[:, n:], self._system.input.names)
        at_nodes = tuple(rows.at(node) for node in range(self._graph.count)) if self._graph else ()
        return AddedLimits(
            implied[~on_input] & rows.at(None), rows.state_losses(), inputs, self._halfway(is_tied), at_nodes
        )

    def _halfway(self, is_tied: bool) -> Limits:
        """Tied rows mean a long sample, whose limits at the ends alone would give a loose upper bound."""
        serves_every_mode = len(self._steps) == 1 or not self._setting.is_mode_known
        if not is_tied or self._graph or not serves_every_mode or self._plant.measured:
            return self._limits[np.zeros(len(self._limits.h), bool)]
        observed = self._observed
        # A norm's own rows lie inside it, so they are no limits that the user has stated.
        stated = self._limits.outer or self._limits
        is_stated = (stated.H == self._limits.H).all(axis=1)
        limits = self._limits[self._is_pending & is_stated]
        start = Enclosure.of(self._rows[self._is_pending & is_stated])
        halfway = rational(rounded(Flow(self._generators[0]).advanced(start, mpq(1, 2)).mid))
        H, constants = observed.on_pairs(halfway)
        h = rounded(rounded_up(rational(limits.h) - constants - observed.disturbance_support(halfway)))
        return Limits.of_rationals(H, h, tuple(label + BETWEEN for label in limits.labels), limits.names)

    def _nodes_that_keep(self, quantity: int) -> Sequence[int | None]:
        """None stands for all."""
        if self._graph is None or quantity < self._quantities.common:
            return [None]
        edges = [quantity in kept for kept in self._quantities.by_edge]
        return list(np.unique(self._graph.edges[edges, :2]).tolist())

    def _add_curves(self, rows: _Rows, accuracy: Accuracy) -> bool:
        """Returns whether the rows are tied to the input."""
        tolerances = accuracy.remainder * self._ranges()
        generators = self._generators
        gaps = rational(np.zeros(len(tolerances)))
        if self._setting.is_mixed:
            generators, gaps[self._is_pending] = self._mixtures(tolerances)
        by_mode = None if self._setting.is_precise else self._controls(generators, accuracy, is_tied=False)
        is_tied = by_mode is None
        for mode, quantities, controls in by_mode or self._controls(generators, accuracy, is_tied) or ():
            points, owners, losses = self._rows_of(quantities, controls, is_tied)
            for start, end, kept in self._edges_of(mode):
                for point, quantity, loss in zip(points, quantities[owners], losses, strict=True):
                    if quantity in kept:
                        rows.add(start, quantity, point, loss + gaps[quantity])
                for quantity, gap in zip(quantities, controls.gaps, strict=True):
                    if quantity in kept:
                        rows.tighten(end, quantity, gap + gaps[quantity])
                        rows.tighten(start, quantity, gaps[quantity])
        return is_tied

    def _mixtures(self, tolerances: Array) -> tuple[list[Array], Array]:
        """A grid of them, and by how much each pending quantity's curve can pass the highest of theirs."""
        observed = self._observed
        rows = np.abs(self._rows[self._is_pending, : len(observed.rows)])
        grid = grid_within_sample(
            self._generators, lambda bound: observed.largest(product(rows, bound)), tolerances[self._is_pending]
        )
        if grid is None:
            raise InputError(
                "system.between_samples: the curves of the modes' mixtures have no close bound, since a variable has "
                f"no limits, or the modes differ too much within a sample; {_WAY_OUT}"
            )
        return grid

    def _edges_of(self, mode: int) -> list[tuple[int | None, int | None, set[int]]]:
        """The start and the end of each edge in this mode, and the quantities that it keeps."""
        common = set(range(self._quantities.common))
        if self._graph is None:
            return [(None, None, common)]
        edges = zip(self._graph.edges.tolist(), self._quantities.by_edge, strict=True)
        return [(start, end, common | set(shared)) for (start, end, edge_mode), shared in edges if edge_mode == mode]

    def _controls(self, generators: list[Array], accuracy: Accuracy, is_tied: bool) -> list[_OfMode] | None:
        """For each mode with pending quantities, their control points. None if the rows would have to be tied."""
        by_mode = []
        left = values.MOST_CONSTRAINTS
        ranges = self._ranges()
        for mode, generator in enumerate(generators):
            kept = set().union(*(on_edge for _, _, on_edge in self._edges_of(mode)))
            quantities = np.intersect1d(np.flatnonzero(self._is_pending), list(kept)).astype(np.intp)
            if not len(quantities):
                continue
            of_mode = Curves(generator, self._observed, self._setting.is_held, accuracy)
            controls = of_mode.controls(self._rows[quantities], ranges[quantities], _TIED_PARTS if is_tied else 1, left)
            if not is_tied and not self._may_leave_out_inputs(quantities, controls, ranges[quantities]):
                return None
            # A row of its own loses less than a gap, which tightens the limit for every state.
            has_last_row = self._has_input[quantities] | (self._setting.is_precise & (controls.gaps > 0))
            by_mode.append(_OfMode(mode, quantities, curves.with_last_values(controls, has_last_row, self._observed)))
            if self._graph is None:  # on a graph, each node has only the rows of its own edges
                left -= len(controls.owners)
        return by_mode

    def _may_leave_out_inputs(self, quantities: Array, controls: Controls, ranges: Array) -> bool:
        """With a delay or a gain, the input that acts is a part of the state anyway."""
        if not self._system.input.names or self._setting.has_delay or self._setting.has_gain:
            return True
        losses = curves.losses_of_leaving_out(controls, self._observed, self._left_out(True)).min(axis=0) / ranges
        # A tied row for one known mode would bind the input of every other too.
        branches = self._graph.branches if self._graph else len(self._steps) > 1
        most = _LARGE_BEND if branches and self._setting.is_mode_known else _SMALL_BEND
        return bool((losses[~self._has_input[quantities]] <= most).all())

    def _left_out(self, drops_input: bool) -> Array:
        """The entries of z that a row is not to see. It never sees w, though the input answers one that is measured."""
        observed = self._observed
        place = np.arange(len(observed.reach))
        is_input = (place >= len(observed.rows)) & (place < observed.pairs)
        return np.asarray((is_input & drops_input) | ((place > observed.pairs) & self._plant.measured))

    def _rows_of(self, quantities: Array, controls: Controls, is_tied: bool) -> tuple[Array, Array, Array]:
        observed = self._observed
        is_state_limit = ~self._has_input[quantities]
        drops_input = not (is_tied or self._setting.has_delay or self._setting.has_gain)
        left_out = self._left_out(drops_input)
        at_worst, by_cancelling = curves.losses_of_leaving_out(controls, observed, left_out)
        # Every state pays for taking them at their worst, and only some pay for cancelling.
        cancels = is_state_limit & (by_cancelling < _CANCELLING_WORTH * at_worst)
        return curves.as_rows(controls, observed, left_out, cancels, is_state_limit & drops_input, self._plant.measured)


class _Rows:
    """The added rows so far: those for all nodes under None, and each node's own. Of equal rows the tightest stays."""

    def __init__(self, limits: Limits, on_state: int) -> None:
        self._limits = limits
        self._losses = rational(np.zeros(on_state))
        self._bounds: dict[int | None, dict[tuple[Any, ...], tuple[Any, int]]] = defaultdict(dict)

    def add(self, node: int | None, quantity: int, row: Array, loss: Any) -> None:
        entry = rational(self._limits.h[quantity])[()] - loss, quantity
        by_row = self._bounds[node]
        by_row[tuple(row)] = min(by_row.get(tuple(row), entry), entry)
        if len(by_row) > values.MOST_CONSTRAINTS:
            raise TooManyRows

    def tighten(self, node: int | None, quantity: int, loss: Any) -> None:
        """The quantity's own limit."""
        if quantity < len(self._losses):
            self._losses[quantity] = max(self._losses[quantity], loss)
        elif loss:
            self.add(node, quantity, self._limits.exact_H[quantity], loss)

    def state_losses(self) -> Array:
        return rounded(rounded_up(self._losses))

    def at(self, node: int | None) -> Limits:
        by_row = self._bounds[node]
        names = self._limits.names
        rows = np.array(list(by_row), object).reshape(len(by_row), len(names))
        bounds = -rounded(rounded_up(-np.array([bound for bound, _ in by_row.values()], object)))
        labels = tuple(self._limits.labels[quantity] + BETWEEN for _, quantity in by_row.values())
        return Limits.of_rationals(rows, bounds, labels, names)
