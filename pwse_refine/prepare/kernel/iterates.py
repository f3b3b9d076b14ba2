"""Explicit viability iterates: `X`, `X ∩ Pre(X)`, and so on."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product

import numpy as np

from pwse_refine.errors import NoSetError, NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.numerics.geometry.halfspaces import Halfspaces, NoInterior
from pwse_refine.numerics.solvers.lp import LinearProgram
from pwse_refine.prepare.graph_model import GraphModel
from pwse_refine.prepare.kernel.worklist import Worklist
from pwse_refine.problem.graph import Graph
from pwse_refine.problem.model import Model

_MOST_OUTCOMES = 16  # corners of a measured disturbance
_MOST_UNPRUNED_ROWS = 500_000
_MOST_COST_ON_A_GRAPH = 3.0  # of a facet. In many states, a graph has no other way to a bound.
_STALLED = 1e-4  # a step that takes less of the volume than this has left it standing


@dataclass(frozen=True, eq=False)
class Law:
    """Inputs of the form `trim[k] + gains[k] z + directions' v`, with v free."""

    trim: Array
    gains: Array
    directions: Array

    @staticmethod
    def unrestricted(model: Model) -> Law:
        count, n, m = model.B.shape
        return Law(np.zeros((count, m)), np.zeros((count, m, n)), np.eye(m))


Ends = Halfspaces | Sequence[Halfspaces]  # what the next state must reach: the same in every mode, or one for each


def state_input_pairs(model: Model, group: list[int], ends: Ends, law: Law) -> Halfspaces:
    """The (z, v) whose input is admissible and takes z into its end, in each mode of the group, if disturbed."""
    first = group[0]
    inputs = np.c_[law.gains[first], law.directions.T]
    states = np.eye(model.n, inputs.shape[1])
    rows = Halfspaces(model.J @ states + model.G @ inputs, model.g[first] - model.G @ law.trim[first])
    for k in group:
        target = ends if isinstance(ends, Halfspaces) else ends[k]
        step = model.A[k] @ states + model.B[k] @ inputs
        rows &= Halfspaces(
            target.H @ step, target.h - model.uncertainty.support(k, target.H) - target.H @ model.B[k] @ law.trim[first]
        )
    return rows


def predecessor(
    model: Model,
    ends: Ends,
    within: Halfspaces,
    most_facets: int,
    law: Law | None = None,
    most_programs: int = 20_000,
) -> Halfspaces:
    """`within ∩ Pre(ends)`, irredundant."""
    result = within
    for outcome, group in product(model.outcomes(_MOST_OUTCOMES), model.uncertainty.groups):
        rows = state_input_pairs(outcome, group, ends, law or Law.unrestricted(model))
        while rows.H.shape[1] > model.n:
            rows = rows.without_last()
            if extra := rows.H.shape[1] - model.n:
                rows &= Halfspaces(np.pad(within.H, ((0, 0), (0, extra))), within.h)
                rows = rows.irredundant(3 * most_facets, most_programs)
        result &= rows
        if len(result) > _MOST_UNPRUNED_ROWS:
            result = result.irredundant(10 * most_facets, most_programs)
    return result.irredundant(most_facets, most_programs)


def lies_in(inner: Halfspaces, outer: Halfspaces, slack: float = 1e-9) -> bool:
    """For unit rows. Those least like the inner polytope's are tested first, since they fail first."""
    program = LinearProgram(inner.H, inner.h)
    nearest = polytopes.facets_hit(inner.H, outer.H)
    novelty = np.abs(inner.H[nearest] - outer.H).max(axis=1) + inner.h[nearest] - outer.h
    return all(program.maximum(outer.H[row]) <= outer.h[row] + slack for row in np.argsort(-novelty, kind="stable"))


def iterated(
    plant: GraphModel,
    limits: list[Halfspaces],
    most_facets: int,
    most_work: float = np.inf,
    tolerance: float = 1e-8,
    most_steps: int = 600,
    most_programs: int = 4000,
    laws: Sequence[Law] | None = None,
) -> tuple[list[Halfspaces], bool]:
    """Each node's last iterate within the budget, and whether they are the maximal sets.

    They are if no facet moves by more than the tolerance. A node is tried again whenever a successor shrinks.
    Work is facets, summed over the steps: a count and not a time, so that every machine stops alike.
    `laws` restrict each node's inputs.
    """
    graph = plant.graph
    iterates = limits.copy()
    work = _Work(plant)
    worklist = Worklist(graph)
    for step, node in enumerate(worklist):
        if step >= most_steps * graph.count or work.done > most_work:
            return iterates, False
        ends = [iterates[end] for end in graph.successors[node]]
        law = laws[node] if laws else None
        try:
            following = predecessor(plant.models[node], ends, limits[node], most_facets, law, most_programs)
            has_shrunk = not lies_in(iterates[node], following, tolerance)
        except NoInterior:
            raise
        except NumericalError:
            return iterates, False
        iterates[node] = following
        if has_shrunk:
            worklist.changed(node)
            if law is not None and not len(law.directions):  # there is nothing to project
                work.done += len(following)
            elif np.isfinite(most_work):  # with no budget the iterates may be unbounded
                work.count(node, following)
    return iterates, True


@contextmanager
def needing_an_interior() -> Iterator[None]:
    """For the problem's own iterates: if those have no interior, there is no set."""
    try:
        yield
    except NoInterior:
        raise NoSetError("state: the maximal set has no interior: the viability iterates shrink to nothing") from None


def work_on_graph(graph: Graph, fixed: float = 15_000, for_each_node: float = 600) -> float:
    """A budget for `iterated`."""
    return fixed + for_each_node * graph.count


class _Work:
    """Facets, weighed by what they cost to project.

    Once a volume stands still, only a cheap iteration is worth following to its end. So such steps count several times.
    """

    def __init__(self, plant: GraphModel, stalled_weight: float = 5, directions: int = 256) -> None:
        self.done = 0.0
        self._volumes = np.full(plant.graph.count, np.inf)
        self._stalled_weight = stalled_weight
        self._directions = directions
        self._facet_cost = _facet_cost(plant.n, plant.m)
        if plant.graph.count > 1:
            self._facet_cost = min(self._facet_cost, _MOST_COST_ON_A_GRAPH)

    def count(self, node: int, iterate: Halfspaces) -> None:
        volume = polytopes.volume(iterate.around(iterate.inner_point()), self._directions)
        work = len(iterate) * self._facet_cost
        if volume > self._volumes[node] * (1 - _STALLED):
            work *= self._stalled_weight
        self.done += work
        self._volumes[node] = volume


def _facet_cost(n: int, m: int) -> float:
    """Beside that with three states and one input, as measured. Beyond Qhull's reach, each row costs an LP."""
    cost = 6.0 ** min(2, max(0, n + m - polytopes.MOST_HULL_STATES))
    if m > 1:
        cost *= 3
    if n <= 2:
        cost /= 4
    return cost
