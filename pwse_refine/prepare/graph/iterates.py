"""Polytopes for all nodes, by shrinking each until its edges hold. A node is tried again if a successor shrinks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.deadline import check_time
from pwse_refine.numerics.geometry.halfspaces import Halfspaces, NoInterior
from pwse_refine.prepare.kernel.cutting import cut_down
from pwse_refine.prepare.kernel.iterates import Law, lies_in, predecessor
from pwse_refine.problem.graph import Graph
from pwse_refine.problem.model import Model

_WORK = 15_000  # of the explicit iteration, in facets summed over its steps, ...
_WORK_OF_A_NODE = 600  # ... and this much more for each node


class Worklist:
    """The nodes whose edges are in doubt, in sweeps against the direction of the edges."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._is_open = np.ones(graph.count, bool)

    def __iter__(self) -> Iterator[int]:
        while self._is_open.any():
            for node in self._graph.backwards:
                if self._is_open[node]:
                    check_time()
                    self._is_open[node] = False
                    yield node

    def changed(self, node: int, loops_hold: bool = False) -> None:
        """`loops_hold` says that the edges from the node to itself have been seen to."""
        self._is_open[[start for start, _ in self._graph.arrivals[node] if start != node or not loops_hold]] = True


def iterated(
    graph: Graph, models: list[Model], start: list[Halfspaces], most_facets: int, laws: Sequence[Law] | None = None
) -> tuple[list[Halfspaces], bool]:
    """The last viability iterates within the budget, and whether they have converged. `start` must hold their limit."""
    current = [own.irredundant() for own in start]
    within = current.copy()
    left = _WORK + _WORK_OF_A_NODE * graph.count
    agenda = Worklist(graph)
    for node in agenda:
        model = models[node]
        ends = [current[end] for end in graph.successors[node]]
        law = laws[node] if laws else None
        try:
            following = predecessor(model, ends, within[node], most_facets, law, 4000)
            is_the_same = lies_in(current[node], following, 1e-8)
        except NoInterior:
            raise
        except NumericalError:
            return current, False
        if not is_the_same:
            current[node] = following
            agenda.changed(node)
        left -= len(following) * (1 if laws else max(1, model.n - 1) ** model.m)
        if left < 0:
            return current, False
    return current, True


@dataclass(frozen=True, eq=False)
class CutGraph:
    """As `CutDown`, with rows for each node. The work is that of a mean node."""

    F: list[Array]
    closed: bool
    lost: bool
    work: float


def cut_graph(
    graph: Graph,
    models: list[Model],
    start: list[Array],
    levels: tuple[float, float],
    symmetric: bool,
    most_facets: int,
    most_work: float,
) -> CutGraph:
    """`cut_down` at each node, with the levels that it allows and wants."""
    F = start.copy()
    work = 0.0
    agenda = Worklist(graph)
    for node in agenda:
        ends = [None if end == node else F[end] for end in graph.successors[node]]
        left = (most_work - work) * graph.count
        cut = cut_down(models[node], F[node], *levels, symmetric, most_facets, left, ends=ends)
        F[node] = cut.F
        work += cut.work / graph.count
        is_lost = cut.lost or np.abs(cut.F).max() > 1e3 * max(1, np.abs(start[node]).max())
        if is_lost or not cut.closed:
            return CutGraph(F, False, is_lost, work)
        if cut.is_cut:
            agenda.changed(node, loops_hold=True)
    return CutGraph(F, True, False, work)
