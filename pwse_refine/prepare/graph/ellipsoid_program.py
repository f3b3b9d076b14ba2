"""The ellipsoids with the largest product of volumes: one sparse SDP, with a matrix inequality for each edge."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.deadline import check_time
from pwse_refine.numerics.solvers.conic import Block, packed
from pwse_refine.numerics.solvers.minimise import minimise
from pwse_refine.prepare.graph.assembly import Assembly
from pwse_refine.prepare.graph.models import GraphProblem
from pwse_refine.prepare.graph.orbit import Moves
from pwse_refine.prepare.lmis import lmi, log_determinant, symmetric, unknown_matrices, within
from pwse_refine.problem.model import Model


@dataclass(frozen=True, eq=False)
class NodeEllipsoids:
    shapes: Array  # for each node
    gains: Array  # for each edge
    state_moves: Array  # of each node's centre
    input_moves: Array  # of each edge's input at the centre

    @property
    def log_size(self) -> float:
        """The mean logarithm of the half-axes."""
        return float(np.linalg.slogdet(self.shapes)[1].mean() / 2 / self.shapes.shape[1])


def solve_ellipsoids(
    posed: GraphProblem, models: list[Model], share: float, movable: bool, tolerance: float
) -> NodeEllipsoids:
    """`share` of each step's room goes to the disturbance. If `movable`, the centres move to a nearby orbit."""
    program = _Program(posed, models, movable)
    for node, model in enumerate(models):
        check_time()
        program.add_node(node, model)
        for group in model.uncertainty.groups:
            program.add_choice(node, model, group, share)
    return program.solved(tolerance)


class _Program:
    """Its unknowns are each node's shape Q, and for each choice of input `Y = KQ` and a bound Z on `KQK'`."""

    def __init__(self, posed: GraphProblem, models: list[Model], movable: bool) -> None:
        n = posed.n
        m = posed.m
        self._graph = posed.graph
        self._assembly = assembly = Assembly()
        self._shapes = np.array([assembly.unknowns(n * (n + 1) // 2) for _ in models])
        self._products = np.zeros((len(posed.graph.edges), m * n), int)
        self._logs: list[Array] = []
        self._moves = Moves(posed, models, assembly) if movable else None
        # The local unknowns of each kind of constraint, in the order in which their columns are given.
        Q, L, logs = unknown_matrices([(n, n), (n, n), (n, 1)], triangles=[0, 1])
        self._volume = log_determinant(symmetric(Q), L, logs)
        self._of_node = unknown_matrices([(n, n), (n * movable, 1)], triangles=[0])
        self._of_edge = unknown_matrices([(n, n), (m, n), (n, n)], triangles=[0, 2])
        self._of_choice = unknown_matrices([(n, n), (m, n), (m, m), ((n + m) * movable, 1)], triangles=[0, 2])

    def add_node(self, node: int, model: Model) -> None:
        assembly = self._assembly
        own = self._shapes[node]
        factor = assembly.unknowns(len(own))
        self._logs.append(assembly.unknowns(model.n))
        for block in self._volume:
            assembly.add(block, np.r_[own, factor, self._logs[-1]])
        Q, move = self._of_node
        columns = own if self._moves is None else np.r_[own, self._moves.states[node]]
        assembly.add(within(model.F, model.f, symmetric(Q), _shifts(model.F, move)), columns)

    def add_choice(self, node: int, model: Model, group: list[int], share: float) -> None:
        assembly = self._assembly
        edges = np.take(self._graph.leaving[node], group)
        self._products[edges] = assembly.unknowns(model.m * model.n)
        for mode, edge in zip(group, edges, strict=True):
            self._add_edge(node, model, mode, edge, share)
        if not len(model.G):
            return
        Q, Y, Z, move = self._of_choice
        columns = np.r_[self._shapes[node], self._products[edges[0]], assembly.unknowns(model.m * (model.m + 1) // 2)]
        if self._moves is not None:
            columns = np.r_[columns, self._moves.states[node], self._moves.inputs[edges[0]]]
        whole = np.block([[symmetric(Q), Y.mT], [Y, symmetric(Z)]])
        pairs = np.c_[model.J, model.G]
        assembly.add(lmi(symmetric(Q), Y, symmetric(Z)), columns)
        assembly.add(within(pairs, model.g[group[0]], whole, _shifts(pairs, move)), columns)

    def _add_edge(self, node: int, model: Model, mode: int, edge: int, share: float) -> None:
        Q, Y, Q_end = self._of_edge
        columns = np.r_[self._shapes[node], self._products[edge], self._shapes[self._graph.edges[edge, 1]]]
        step = model.A[mode] @ symmetric(Q) + model.B[mode] @ Y
        is_disturbed = model.uncertainty.moves_centre(mode)
        block = lmi((1 - share * is_disturbed) * symmetric(Q), step, symmetric(Q_end))
        for load in model.uncertainty.shapes(mode) / share if is_disturbed else np.zeros((1, model.n, model.n)):
            self._assembly.add(replace(block, constant=-packed(np.pad(load, (model.n, 0)))), columns)
        if self._moves is not None:
            change, moved = self._moves.drift(node, mode, model)
            self._assembly.add(Block.zero(sp.csr_matrix(change)), moved)

    def solved(self, tolerance: float) -> NodeEllipsoids:
        width = self._assembly.width
        cost = np.zeros(width)
        cost[np.concatenate(self._logs)] = -1
        x = minimise(sp.csc_matrix((width, width)), cost, self._assembly.blocks(), tolerance=tolerance).x
        shapes = np.tensordot(x[self._shapes], symmetric(self._of_node[0])[: self._shapes.shape[1]], 1)
        values = np.linalg.eigvalsh(shapes)
        if not (values[:, 0] > 1e-13 * np.abs(values).max()).all():
            raise NumericalError("an ellipsoid is flat")
        n = shapes.shape[1]
        products = x[self._products].reshape(len(self._products), self._products.shape[1] // n, n)
        gains = np.linalg.solve(shapes[self._graph.edges[:, 0]], products.mT).mT
        if self._moves is None:
            return NodeEllipsoids(shapes, gains, np.zeros(shapes.shape[:2]), np.zeros(gains.shape[:2]))
        return NodeEllipsoids(shapes, gains, x[self._moves.states], x[self._moves.inputs])


def _shifts(rows: Array, move: Array) -> Array:
    """How far the centre moves along each row, for each unknown."""
    return rows @ move[:, :, 0].T if move.shape[1] else np.zeros((len(rows), len(move)))
