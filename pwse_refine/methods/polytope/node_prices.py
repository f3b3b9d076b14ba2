"""What the mean volume on a graph gains from each limit and each edge, to first order.

A facet of a node's maximal set lies where a limit puts it, or where the facets at the ends of the node's edges do. The
duals of one LP say in which proportions. So what a facet is worth to the volume passes along the edges, until it ends
at limits. The upper bound stands in for the maximal sets.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.numerics.geometry.sphere import directions
from pwse_refine.numerics.solvers.lp import LinearProgram
from pwse_refine.prepare.bounds import GraphBound
from pwse_refine.prepare.graph.models import in_model_terms
from pwse_refine.problem.graph import Graph
from pwse_refine.problem.model import Model

_DAMPING = 1 - 1e-6  # so that a cycle which meets no limit ends too
_MOST_OUTCOMES = 256  # corners of a measured disturbance


@dataclass(frozen=True, eq=False)
class NodePrices:
    """Each is a share of the mean volume, for one unit of a row of the node's model."""

    volume: float  # the node's own
    state_limits: Array
    input_limits: Array  # for each edge that leaves, and each row
    edges: Array  # for each edge that leaves: the elasticity to the size of the set that it must reach
    disturbance: float  # the elasticity to its size


def node_prices(graph: Graph, models: list[Model], bound: GraphBound) -> list[NodePrices]:
    rows = list(map(in_model_terms, models, bound.rows))
    rooms = [polytope.h - polytope.H @ polytope.inner_point() for polytope in rows]
    firsts = np.cumsum([0, *map(len, rows)])
    duals = []
    parts = []
    passed = []
    for model, polytope, ends in zip(models, rows, graph.successors, strict=True):
        duals.append(_FacetDuals(model, polytope, [rows[end] for end in ends]))
        parts.append(_volumes_under_facets(polytope) * model.unit_volume)
        passed.append(duals[-1].to_facets(firsts[ends], firsts[-1]))
    direct = models[0].n * np.concatenate(parts) / np.concatenate(rooms) / sum(part.sum() for part in parts)
    worth = spsolve(sp.csc_matrix(sp.eye(firsts[-1]) - _DAMPING * sp.vstack(passed).T), direct)
    return [
        dual.prices(float(part.sum()), worth[first : first + len(part)], [rooms[end] for end in ends])
        for dual, part, first, ends in zip(duals, parts, firsts, graph.successors, strict=False)
    ]


def _volumes_under_facets(rows: Halfspaces, count: int = 4096) -> Array:
    """That of the cone from the inner point to each facet."""
    F = rows.around(rows.inner_point())
    n = F.shape[1]
    rays = directions(n, count) @ polytopes.frame_of(F).T
    shares = np.bincount(polytopes.facets_hit(F, rays), polytopes.gauge(F, rays) ** -n, len(F))
    return np.asarray(shares / shares.sum() * polytopes.volume(F, count))


class _FacetDuals:
    """For each facet of one node: the duals of the LP for the furthest state that has inputs for its edges."""

    def __init__(self, model: Model, facets: Halfspaces, ends: list[Halfspaces]) -> None:
        self._model = model
        self._ends = ends
        cases = [(outcome, group) for outcome in model.outcomes(_MOST_OUTCOMES) for group in model.uncertainty.groups]
        on_state = [model.F]
        on_inputs = [np.zeros((len(model.f), 0))]
        offsets = [model.f]
        # After the state limits, each block of rows has one edge's input limits, and then the facets of its end.
        self._blocks: list[tuple[int, int, Array]] = []  # the edge, the first row, and the disturbance's loads
        for outcome, group in cases:
            for mode in group:
                end = ends[mode]
                loads = outcome.uncertainty.support(mode, end.H)
                self._blocks.append((mode, sum(map(len, offsets)), loads - end.H @ model.drift[mode]))
                on_state += [model.J, end.H @ model.A[mode]]
                offsets += [model.g[mode], end.h - loads]
            on_inputs.append(np.vstack([part for k in group for part in (model.G, ends[k].H @ model.B[k])]))
        matrix = sp.hstack([sp.csr_matrix(np.vstack(on_state)), sp.block_diag(on_inputs)])
        program = LinearProgram(matrix, np.concatenate(offsets))
        solved = (program.multipliers if np.isfinite(program.maximum(row)) else 0.0 for row in facets.H)
        self._duals = sp.vstack([sp.csr_matrix(duals * np.ones(matrix.shape[0])) for duals in solved], format="csc")

    def to_facets(self, firsts: Array, count: int) -> sp.csr_matrix:
        """The duals on the ends' facets. Those of edge k are the columns from `firsts[k]`, of `count` in all."""
        limits = len(self._model.G)
        rows = np.concatenate([first + limits + np.arange(len(loads)) for _, first, loads in self._blocks])
        columns = np.concatenate([firsts[mode] + np.arange(len(loads)) for mode, _, loads in self._blocks])
        return self._duals @ sp.csr_matrix((np.ones(len(rows)), (rows, columns)), (self._duals.shape[1], count))

    def prices(self, volume: float, worth: Array, rooms: list[Array]) -> NodePrices:
        """From what each facet is worth. `rooms` are the distances of the ends' facets from their inner points."""
        model = self._model
        by_row = worth @ self._duals
        inputs = np.zeros(model.g.shape)
        edges = np.zeros(len(self._ends))
        disturbance = 0.0
        for mode, first, loads in self._blocks:
            on_limits, on_facets = np.split(by_row[first : first + len(model.G) + len(loads)], [len(model.G)])
            inputs[mode] += on_limits
            edges[mode] += on_facets @ rooms[mode]
            disturbance -= on_facets @ loads
        return NodePrices(volume, by_row[: len(model.f)], inputs, edges, float(disturbance))
