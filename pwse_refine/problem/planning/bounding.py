"""Choose which limits are only tightened for the time between samples, and which variables get closer ends."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from pwse_refine.check.arithmetic.arrays import reachable
from pwse_refine.check.arithmetic.exponential import sampled
from pwse_refine.check.arithmetic.rationals import product, rounded
from pwse_refine.check.problem.statement import MOST_MODES
from pwse_refine.check.sampling.between import Bounding
from pwse_refine.check.sampling.chord import chord_losses
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact import null_space
from pwse_refine.problem.planning.implied import implied_ends
from pwse_refine.problem.planning.seen import observed_rows

# Each of these is a share of the limited quantity's range.
_SMALL_LOSS = 5e-4  # for which a limit is only tightened
_LEAST_ROOM = 0.01  # from the origin to the limit, for that distance to count as the range
_WIDE_MOVE = 4  # in one sample: a variable that can move a quantity so far gets closer ends

_RANGE_IN_SAMPLES = 100  # a quantity's range is at most what it can move in so many
_WALKS = 6
_LONGEST_WALK = 60
_WALK_WORK = 400  # steps times states


class BoundingPlanner:
    """If it `is_precise` it loses as little as it can, whatever that costs a search."""

    def __init__(self, bounding: Bounding, is_precise: bool) -> None:
        self.bounding = bounding
        self.is_precise = is_precise

    def seen_rows(self) -> dict[str, Array]:
        n = len(self.bounding.system.state.names)
        return {
            "rows": observed_rows(self.bounding.limits.exact_H[:, :n], [step[:, :n] for step in self.bounding.steps])
        }

    def small_losses(self) -> dict[str, Array]:
        bounding = self.bounding
        quantities = bounding.chord_candidates
        if not len(quantities):
            return {}
        losses = chord_losses(bounding.rows[quantities], bounding.generators, bounding.observed)
        may_lose = ~self._has_no_room()[quantities] & (not self.is_precise)
        return {"quantities": quantities[rounded(losses) <= _SMALL_LOSS * self.ranges()[quantities] * may_lose]}

    def implied_ends(self) -> dict[str, Array]:
        """For the variables that the curves depend on, if they are open or could cross a whole range in a sample."""
        bounding = self.bounding
        if not bounding.is_pending.any():
            return {}
        observed = bounding.observed
        pairs = observed.pairs
        k = len(observed.rows)
        pattern = np.pad(
            np.any([generator[:, :pairs] != 0 for generator in bounding.generators], axis=0), ((0, pairs - k), (0, 0))
        )
        is_felt = reachable(pattern)[(bounding.rows[bounding.is_pending, :pairs] != 0).any(axis=0)].any(axis=0)
        is_wide = (self._moves() * rounded(observed.reach) > _WIDE_MOVE * self.ranges()[:, None]).any(axis=0)
        wanted = is_felt & (is_wide | observed.is_open)[:pairs]
        if not wanted.any():
            return {}
        unmoved = replace(observed, ends=np.outer([-1, 1], np.full(pairs, np.inf)))
        names = bounding.limits.names
        common = bounding.limits[np.arange(len(bounding.limits.h)) < bounding.quantities.common]
        common &= bounding.system.input.through(np.eye(len(names))[len(bounding.system.state.names) :], names)
        H = np.vstack([rounded(unmoved.on_z(common.exact_H)[:, :pairs]), -np.eye(pairs), np.eye(pairs)])
        h = np.r_[common.h, -observed.ends[0], observed.ends[1]]
        walks = self._walks(min(_LONGEST_WALK, _WALK_WORK // k))
        steps = {mode: rounded(sampled(unmoved.generator(bounding.steps[mode])).mid) for mode in np.unique(walks)}
        is_finite = np.isfinite(h)
        by_walk = [
            implied_ends(np.array([steps[mode] for mode in walk]), H[is_finite], h[is_finite], wanted) for walk in walks
        ]
        ends = np.array([np.min(by_walk, axis=0)[0], np.max(by_walk, axis=0)[1]])
        is_closer = ends[1] - ends[0] < (observed.ends[1] - observed.ends[0]) / 2
        return {"entries": np.flatnonzero(is_closer), "ends": ends[:, is_closer]}

    def open_ends(self) -> dict[str, Array]:
        """A doubt on an open variable turns a row about zero, where one on a bounded variable would shift it."""
        if not (self.bounding.is_pending.any() and (self.bounding.is_pending & self._has_no_room()).any()):
            return {}
        return {"entries": np.flatnonzero(self._at_rest)}

    @cached_property
    def _at_rest(self) -> Array:
        """The entries of (y, u) that vanish at every equilibrium, such as the speed of a car that must stop."""
        observed = self.bounding.observed
        pairs = len(self.bounding.limits.names)
        if any(step[:, pairs:].any() for step in self.bounding.steps):
            return np.zeros(observed.pairs, bool)
        equilibria = null_space(np.vstack([step[:, :pairs] for step in self.bounding.steps[:MOST_MODES]]))
        return np.asarray(~(product(observed.to_pairs, equilibria.T) != 0).any(axis=1))

    def _has_no_room(self) -> Array:
        """The limits that every equilibrium lies on. The least loss there would leave no set."""
        is_moving = (self.bounding.rows[:, : self.bounding.observed.pairs] != 0) & ~self._at_rest
        return np.asarray((self.bounding.limits.h == 0) & ~is_moving.any(axis=1))

    def _moves(self) -> Array:
        """For each quantity, the most that each entry of z adds to its slope."""
        k = len(self.bounding.observed.rows)
        return np.asarray(
            np.abs(rounded(self.bounding.rows[:, :k])) @ np.abs(rounded(np.array(self.bounding.generators))).max(axis=0)
        )

    def ranges(self) -> Array:
        """The size against which each quantity's loss is judged. A far limit does not make a large loss small."""
        observed = self.bounding.observed
        varying = np.abs(self.bounding.rows) * (np.arange(self.bounding.rows.shape[1]) != observed.pairs)
        moves = _RANGE_IN_SAMPLES * self._moves() @ rounded(observed.reach)
        ranges = np.minimum(rounded(observed.largest(varying)), np.where(moves > 0, moves, np.inf))
        room = self.bounding.limits.h  # from the origin, where most plants rest
        ranges = np.where(
            (room > _LEAST_ROOM * ranges) | (np.isinf(ranges) & (room > 0)), np.minimum(ranges, room), ranges
        )
        ranges = np.where(
            np.isfinite(ranges) & (ranges > 0), ranges, np.abs(self.bounding.limits.H).max(axis=1, initial=0)
        )
        return np.asarray(ranges.astype(np.float32), float)  # so that the last bits of a sum decide nothing

    def _walks(self, length: int) -> Array:
        """Sequences of modes that can occur. On a graph they start at several nodes, and the bounds serve them all."""
        graph = self.bounding.graph
        if graph is None:
            return np.zeros((1, length), int)
        edges = [
            np.array([leaving[0] for leaving in graph.leaving])[np.linspace(0, graph.count - 1, _WALKS).astype(int)]
        ]
        while len(edges) < length:
            edges.append(np.array([graph.leaving[node][0] for node in graph.edges[edges[-1], 1]]))
        return np.unique(graph.edges[np.array(edges).T, 2], axis=0)
