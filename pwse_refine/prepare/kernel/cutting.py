"""Polytopes by cutting vertices, for any modes, disturbances and joint limits.

For each vertex a small LP gives the least gauge that the next state can have, and its dual a facet of the
predecessor set. Cutting towards a shrunk target ends at an invariant polytope. Cutting only what clearly leaves ends
at a polytope that holds every invariant set.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.numerics.geometry.fan import upper_half
from pwse_refine.numerics.solvers.small_lps import least_levels
from pwse_refine.prepare.graph_model import GraphModel
from pwse_refine.prepare.kernel.worklist import Worklist
from pwse_refine.problem.model import Model

_MOST_OUTCOMES = 64
_SWEEP_WORK = 400_000  # of a sweep, beside its LPs. Work counts multiplications, about 1e8 in a second.
_HULL_WORK = 250  # for each vertex and dimension
_LP_ROWS = 300  # an LP's overhead costs as much as this many rows
_MOST_SHRINKING = 1e4  # a polytope that gets thinner by more than this factor is lost
_LEAST_OFFSET = 1e-6  # a cut that passes nearer to the origin loses it
_NO_LIMIT = 1e9
_CONSTANT_ROW = 1e-11  # what a row sees of the other states, beside its size
_LEAST_STRETCH = 1e-3  # of a joint limit


class Ending(Enum):
    CLOSED = auto()  # no vertex was left to cut
    LOST = auto()  # the origin itself was cut off
    OVER_BUDGET = auto()


@dataclass(frozen=True, eq=False)
class CutDown:
    """`{z : F[node] z <= 1}`. The work is that of a mean node."""

    F: list[Array]
    ending: Ending
    work: float

    @property
    def facets(self) -> int:
        return max(map(len, self.F))


@dataclass(frozen=True, eq=False)
class Cutting:
    """Where a vertex's next gauge is above `allowed`, add a facet of the states that keep it within `wanted`.

    Constant states cannot contract. With those, `to_rest` maps each state to an equilibrium that has the same
    constants, and the cuts shrink the polytope towards these equilibria instead of the origin.
    """

    allowed: float
    wanted: float
    symmetric: bool
    most_facets: int
    to_rest: Array | None = None


def cut_down(plant: GraphModel, start: list[Array], cutting: Cutting, most_work: float) -> CutDown:
    """A node is cut again whenever a successor is."""
    graph = plant.graph
    F = start.copy()
    work = 0.0
    worklist = Worklist(graph)
    for node in worklist:
        ends = [None if end == node else F[end] for end in graph.successors[node]]
        cut = _cut_node(plant.models[node], F[node], ends, cutting, (most_work - work) * graph.count)
        F[node] = cut.F
        work += cut.work / graph.count
        if np.abs(cut.F).max() > _MOST_SHRINKING * max(1, np.abs(start[node]).max()):
            return CutDown(F, Ending.LOST, work)
        if cut.ending is not Ending.CLOSED:
            return CutDown(F, cut.ending, work)
        if cut.is_cut:
            worklist.changed(node, loops_hold=True)
    return CutDown(F, Ending.CLOSED, work)


class _CutNode(NamedTuple):
    F: Array
    ending: Ending
    work: float
    is_cut: bool = True  # whether any vertex was


def _cut_node(model: Model, F: Array, ends: list[Array | None], cutting: Cutting, most_work: float) -> _CutNode:
    """`ends` has the rows of the polytope that each mode must reach, or None where that is this one."""
    wanted = cutting.wanted
    to_rest = cutting.to_rest
    steps = [_Step(outcome, group) for outcome in model.outcomes(_MOST_OUTCOMES) for group in model.uncertainty.groups]
    rng = np.random.default_rng(0)
    work = 0.0
    fresh = len(F)
    labels = rng.integers(2**60, size=len(F))
    size = np.abs(F).max()
    is_cut = False
    while True:
        corners, meeting = polytopes.joggled_hull(F)
        keys = labels[meeting].sum(axis=1)  # a vertex is known by the facets that meet there
        used = np.unique(meeting)
        fresh = int((used >= len(F) - fresh).sum())
        F = F[used]
        labels = labels[used]
        work += _SWEEP_WORK + _HULL_WORK * corners.size * max(1, model.n - 3) ** 2
        if len(F) > cutting.most_facets or work > most_work:
            return _CutNode(F, Ending.OVER_BUDGET, work)
        half = upper_half(corners) | (not cutting.symmetric)
        target = F if to_rest is None else _without_constant_facets(F, to_rest)
        targets = [(target, fresh) if end is None else (end, 0) for end in ends]
        violations = [step.violations(corners[half], keys[half], targets, cutting.allowed) for step in steps]
        work += sum(step.work for step in steps)
        Z, level, slope, offset = (np.concatenate(column) for column in zip(*violations, strict=True))
        if not len(Z):
            return _CutNode(F, Ending.CLOSED, work, is_cut)
        if (wanted + offset).min() < _LEAST_OFFSET or np.abs(F).max() > _MOST_SHRINKING * size:
            return _CutNode(F, Ending.LOST, work)
        if to_rest is None:
            cuts = slope / (wanted + offset)[:, None]
        else:
            facets = slope / (1 + offset)[:, None]
            at_rest = facets @ to_rest
            if (at_rest * Z).sum(axis=1).max() >= 1:  # an equilibrium is cut off
                return _CutNode(F, Ending.LOST, work)
            cuts = at_rest + (facets - at_rest) / wanted
        cuts = _few(cuts, Z, level, cutting.symmetric)
        F = np.vstack([F, cuts])
        labels = np.r_[labels, rng.integers(2**60, size=len(cuts))]
        fresh = len(cuts)
        is_cut = True


def _without_constant_facets(F: Array, to_rest: Array) -> Array:
    """Zeros in place of the rows that see only constant states."""
    is_constant = np.abs(F - F @ to_rest).max(axis=1) < _CONSTANT_ROW * np.abs(F).max(axis=1)
    return np.where(is_constant[:, None], 0.0, F)


def _few(cuts: Array, Z: Array, level: Array, symmetric: bool) -> Array:
    """Worst vertex first. One that an earlier cut takes at least half the way needs none of its own."""
    halfway = (1 + (cuts * Z).sum(axis=1)) / 2
    left = np.argsort(-level, kind="stable")
    chosen = []
    while len(left):
        chosen.append(left[0])
        reach = Z[left[1:]] @ cuts[left[0]]
        left = left[1:][(np.abs(reach) if symmetric else reach) < halfway[left[1:]]]
    return np.vstack([cuts[chosen], -cuts[chosen]]) if symmetric else np.asarray(cuts[chosen])


class _Step:
    """One choice of input. It remembers each vertex's input, which then only has to pass the new facets."""

    def __init__(self, model: Model, group: list[int]) -> None:
        self._model = model
        self._group = group
        self.work = 0.0
        self._keys = np.full(1, -1)
        self._inputs = np.zeros((1, model.m))

    def violations(
        self, Z: Array, keys: Array, targets: list[tuple[Array, int]], allowed: float
    ) -> tuple[Array, Array, Array, Array]:
        """The vertices whose next gauge is above `allowed`, that gauge, and the bound `slope.z - offset` on it.

        Each mode's target comes with the number of its rows, at the end, that are new since the last call.
        """
        model = self._model
        F = {k: targets[k][0] for k in self._group}
        place = np.searchsorted(self._keys, keys).clip(0, len(self._keys) - 1)
        inputs = self._inputs[place]
        passes = self._keys[place] == keys
        known = np.flatnonzero(passes)
        for k in self._group:
            new = F[k][len(F[k]) - targets[k][1] :]
            ahead = Z[known] @ model.A[k].T + inputs[known] @ model.B[k].T
            passes[known] &= (ahead @ new.T + model.uncertainty.support(k, new)).max(axis=1, initial=0) <= allowed
        # A joint limit can fail outright, so it stretches with the gauge as the facets do.
        g = model.g[self._group[0]]
        count = sum(map(len, F.values()))
        stretch = np.where(model.J.any(axis=1), g.clip(_LEAST_STRETCH), 0)
        free = np.vstack([*(F[k] @ model.A[k] for k in F), model.J])
        push = np.vstack([*(F[k] @ model.B[k] for k in F), model.G])
        room = np.concatenate(
            [*(-model.uncertainty.support(k, F[k]) for k in F), g.clip(None, _NO_LIMIT) - stretch.clip(None, _NO_LIMIT)]
        )
        open_ = np.flatnonzero(~passes)
        best = least_levels(Z[open_], free, push, room, np.r_[np.ones(count), stretch.clip(None, _NO_LIMIT)], 0.0)
        if not np.isfinite(best.level).all():
            raise NumericalError("a vertex has no input")
        inputs[open_] = best.v
        passes[open_] = best.level <= allowed
        fresh = sum(targets[k][1] for k in F)
        self.work = len(open_) * (len(room) + _LP_ROWS) * (1 + model.m) / 2 + len(known) * fresh / 2
        order = np.argsort(keys[passes])
        self._keys = np.r_[-1, keys[passes][order]]
        self._inputs = np.vstack([np.zeros(model.m), inputs[passes][order]])
        bad = best.level > allowed
        return Z[open_[bad]], best.level[bad], best.slope[bad], best.offset[bad]
