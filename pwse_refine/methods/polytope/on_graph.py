"""On a graph: the upper bound, and invariant polytopes."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pwse_refine.errors import NoSetError, NumericalError
from pwse_refine.methods.polytope.exporting import LEAST_MARGIN
from pwse_refine.methods.polytope.slack import Attempt, fill_budget
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.numerics.geometry.halfspaces import Halfspaces, NoInterior
from pwse_refine.numerics.solvers.lp import LinearProgram
from pwse_refine.prepare.bounds import GraphBound
from pwse_refine.prepare.centring import rounding
from pwse_refine.prepare.graph.centring import CentredGraph
from pwse_refine.prepare.graph.iterates import cut_graph, iterated
from pwse_refine.prepare.graph.models import GraphProblem, in_model_terms, in_user_terms, limits_of
from pwse_refine.prepare.kernel.iterates import Law
from pwse_refine.problem.model import Model
from pwse_refine.sets.polytope import Polytope

_FIRST_FACETS = 150  # of a bound that the other sets wait for
_MOST_FACETS = 1500


@dataclass(frozen=True, eq=False)
class NodePolytopes:
    sets: list[Polytope]
    volume: float


class Polytopes:
    """The ways to polytopes for one problem."""

    def __init__(self, posed: GraphProblem, centred: CentredGraph) -> None:
        self._posed = posed
        self._centred = centred
        self._graph = posed.graph
        self._models = posed.models(centred.frames)
        self._margin = 2 * LEAST_MARGIN + max(map(rounding, self._models))
        self._step = posed.relative_step(centred.frames)
        self._has_few_states = posed.n <= polytopes.MOST_HULL_STATES

    def first_bound(self) -> GraphBound:
        return self._bound([limits_of(own) for own in self._models], _FIRST_FACETS, self._step / 8)

    def final_bound(self, first: GraphBound) -> GraphBound:
        return self._bound(self._in_model_terms(first), _MOST_FACETS, self._step / 60)

    def _bound(self, start: list[Halfspaces], most_facets: int, slack: float) -> GraphBound:
        """The explicit iterates. If they do not converge, the vertices that leave by more than the slack are cut."""
        try:
            rows, converged = iterated(self._graph, self._models, start, min(most_facets, 500))
            inside = [own.inner_point() for own in rows]
        except NoInterior:
            raise NoSetError(
                "state: the maximal sets have no interior: the viability iterates shrink to nothing"
            ) from None
        if not converged and self._has_few_states and not np.any(inside):
            with suppress(NumericalError):
                F = [own.around(z) for own, z in zip(rows, inside, strict=True)]
                levels = 1 + min(0.05, slack), 1.0
                cut = cut_graph(
                    self._graph, self._models, F, levels, self._centred.symmetric, 4 * most_facets, 3e5 * most_facets
                )
                rows = rows if cut.lost else list(map(_as_rows, cut.F))
        stated = tuple(in_user_terms(model, own) for model, own in zip(self._models, rows, strict=True))
        return GraphBound(stated, self._volume(rows), converged, self._is_clear_of_the_window(rows))

    def _is_clear_of_the_window(self, rows: list[Halfspaces]) -> bool:
        for model, own in zip(self._models, rows, strict=True) if len(self._centred.frames.walls) else ():
            walls = in_model_terms(model, self._centred.frames.walls)
            program = LinearProgram(own.H, own.h)
            if any(program.maximum(row) > 0.999 * offset for row, offset in zip(walls.H, walls.h, strict=True)):
                return False
        return True

    def maximal(self, bound: GraphBound, facets: int) -> NodePolytopes | None:
        """Iterates that have converged have no slack, so they are found again with a margin."""
        return self._by_iterating(self._in_model_terms(bound), facets, None)

    def by_gains(self, facets: int) -> NodePolytopes | None:
        """All the states that the ellipsoids' linear laws keep safe."""
        gains = self._centred.gains
        if gains is None:
            return None
        m = self._posed.m
        laws = [Law(np.zeros((len(edges), m)), gains[edges], np.zeros((0, m))) for edges in self._graph.leaving]
        return self._by_iterating([limits_of(own) for own in self._models], facets, laws)

    def _by_iterating(self, start: list[Halfspaces], facets: int, laws: list[Law] | None) -> NodePolytopes | None:
        models = [own.tightened(self._margin) for own in self._models]
        within = [own & limits_of(model) for own, model in zip(start, models, strict=True)]
        with suppress(NumericalError):
            rows, converged = iterated(self._graph, models, within, 3 * facets // 2 + 20, laws)
            if converged and max(map(len, rows)) <= facets:
                return self._exported(rows, laws)
        return None

    def by_cutting(self, facets: int, enough: float) -> list[NodePolytopes]:
        """Up to five states. It stops early at a volume of `enough`."""
        models = [own.tightened(self._margin) for own in self._models]
        if not self._has_few_states or facets <= self._posed.n or min(own.f.min() for own in models) <= 0:
            return []
        limits = [own.F / own.f[:, None] for own in models]

        def attempt(slack: float, most_facets: int, most_work: float) -> Attempt[NodePolytopes]:
            levels = 1.0, 1 - slack
            cut = cut_graph(self._graph, models, limits, levels, self._centred.symmetric, most_facets, most_work)
            most = max(map(len, cut.F))
            found = self._exported(list(map(_as_rows, cut.F)), None) if cut.closed and most <= facets else None
            return Attempt(most, cut.closed, cut.lost, cut.work, found)

        return fill_budget(attempt, self._posed.n, self._step, facets, enough)

    def _exported(self, rows: list[Halfspaces], laws: list[Law] | None) -> NodePolytopes:
        sets = []
        for node, (model, own) in enumerate(zip(self._models, rows, strict=True)):
            inside = own.inner_point()
            stated = in_user_terms(model, own)
            sizes = np.linalg.norm(stated.H, axis=1)
            sets.append(Polytope(stated.H / sizes[:, None], stated.h / sizes, model.center + model.W @ inside))
            if laws and not self._has_few_states:
                sets[-1].certificate = _certificate(model, laws[node], inside)
        return NodePolytopes(sets, self._volume(rows))

    def _in_model_terms(self, bound: GraphBound) -> list[Halfspaces]:
        return [in_model_terms(model, own) for model, own in zip(self._models, bound.rows, strict=True)]

    def _volume(self, rows: list[Halfspaces]) -> float:
        """The errors of many nodes average out, so each gets fewer directions."""
        count = 2 ** max(11, 16 - int(np.log2(len(rows))))
        volumes = [polytopes.volume(own.around(own.inner_point()), count) for own in rows]
        return float(np.dot(volumes, [own.unit_volume for own in self._models]) / len(rows))


def _as_rows(F: Array) -> Halfspaces:
    return Halfspaces(F, np.ones(len(F))).normalised()


def _certificate(model: Model, law: Law, inside: Array) -> dict[str, object]:
    return {
        "trim": (model.trim + model.input_scale * (law.gains @ inside)).tolist(),
        "gains": (model.input_scale[:, None] * law.gains @ np.linalg.inv(model.W)).tolist(),
        "directions": [],
    }
