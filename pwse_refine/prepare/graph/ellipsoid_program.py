"""The invariant ellipsoids with the largest product of volumes: one sparse SDP, with an LMI for each edge.

With the closed loop M, each corner d of the disturbance needs `Q_end - M Q M' / (1 - share) - d d' / share` to be
semidefinite. That is linear in the shapes Q and in `Y = KQ`, but not in the share.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag, null_space

from pwse_refine.check.errors import check_time
from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.solvers.conic import Block, packed
from pwse_refine.numerics.solvers.minimise import minimise
from pwse_refine.prepare.equilibria import FLAT, Equilibria
from pwse_refine.prepare.graph.assembly import Assembly
from pwse_refine.prepare.graph.orbit import Moves
from pwse_refine.prepare.graph_model import GraphModel
from pwse_refine.prepare.lmis import lmi, log_determinant, symmetric, unknown_matrices, within

_FLATTEST = 1e-13  # the least ratio of two eigenvalues of the shapes
# Where the disturbance's scale is maximised, nothing else may bound the program.
_MOST_SQUARED_SCALE = 100.0
_MOST_WIDTH = 1e3


@dataclass(frozen=True, eq=False)
class Goal:
    """By default, the largest volumes about fixed centres."""

    rate: float = 1.0  # by which the ellipsoids contract in a step
    share: float = 0.0  # of each step's room, which goes to the disturbance
    movable: bool = False  # whether the centres take one step, to nearby equilibria or a nearby orbit
    weight: Array | None = None  # maximise `trace(weight Q)` instead
    hardiest: bool = False  # maximise the disturbance's scale instead
    solver: str = "clarabel"
    tolerance: float = 1e-10


@dataclass(frozen=True, eq=False)
class NodeEllipsoids:
    shapes: Array  # for each node
    gains: Array  # for each edge
    state_moves: Array  # of each node's centre
    input_moves: Array  # of each edge's input at the centre
    share: float
    scale: float  # of the disturbance that they withstand

    @property
    def log_size(self) -> float:
        """The mean logarithm of the half-axes."""
        return float(np.linalg.slogdet(self.shapes)[1].mean() / 2 / self.shapes.shape[1])


def solve_ellipsoids(plant: GraphModel, goal: Goal) -> NodeEllipsoids:
    program = _Program(plant, goal)
    for node, model in enumerate(plant.models):
        check_time()
        program.add_node(node)
        for group in model.uncertainty.groups:
            program.add_choice(node, group)
    return program.solved()


class _Linear(NamedTuple):
    """A matrix times some of the unknowns."""

    matrix: Array
    columns: Array

    def at(self, x: Array) -> Array:
        return np.asarray(self.matrix @ x[self.columns])


def _centre_moves(plant: GraphModel, movable: bool, assembly: Assembly) -> tuple[list[_Linear], list[_Linear]]:
    """Those of each node's centre, and of each edge's input. They leave every drift as it is."""
    graph = plant.graph
    if not movable:
        none = assembly.unknowns(0)
        states = _Linear(np.zeros((plant.n, 0)), none)
        inputs = _Linear(np.zeros((plant.m, 0)), none)
        return [states] * graph.count, [inputs] * len(graph.edges)
    if graph.count == 1:  # a basis of the equilibria keeps the drift exactly, and not only to the solver's tolerance
        equilibria = Equilibria.of(plant.models[0])
        equilibria = equilibria.holding(equilibria.limits.H[equilibria.limits.h < FLAT])
        columns = assembly.unknowns(equilibria.dimension)
        by_edge = equilibria.inputs[np.argsort(graph.leaving[0])]
        return [_Linear(equilibria.states, columns)], [_Linear(matrix, columns) for matrix in by_edge]
    moves = Moves(plant, assembly)
    for node, model in enumerate(plant.models):
        for mode in range(len(model.A)):
            change, columns = moves.drift(node, mode)
            assembly.add(Block.zero(sp.csr_matrix(change)), columns)
    at_nodes = [_Linear(np.eye(plant.n), columns) for columns in moves.states]
    return at_nodes, [_Linear(np.eye(plant.m), columns) for columns in moves.inputs]


class _Program:
    """Its unknowns are each node's shape Q, and for each choice of input `Y = KQ` and a bound Z on `KQK'`.

    Each constraint is written in local unknowns, and then given the columns that these stand for.
    """

    def __init__(self, plant: GraphModel, goal: Goal) -> None:
        n = plant.n
        self._plant = plant
        self._goal = goal
        self._assembly = assembly = Assembly()
        self._local = cache(unknown_matrices)
        self._shapes = np.array([assembly.unknowns(n * (n + 1) // 2) for _ in plant.models])
        self._state_moves, self._input_moves = _centre_moves(plant, goal.movable, assembly)
        self._products: dict[int, _Linear] = {}  # by edge. The columns are a matrix, so this is Y itself.
        self._rewards: list[tuple[Array, Array | float]] = []  # columns, and what is maximised in them
        self._Q = symmetric(unknown_matrices([(n, n)], triangles=[0])[0])
        Q, L, logs = unknown_matrices([(n, n), (n, n), (n, 1)], triangles=[0, 1])
        self._volume = log_determinant(symmetric(Q), L, logs)
        self._squared_scale = assembly.unknowns(1 if goal.share else 0)
        if goal.hardiest:
            assembly.add(Block("nonnegative", 1, -np.eye(1), np.array([_MOST_SQUARED_SCALE])), self._squared_scale)
            self._rewards.append((self._squared_scale, 1.0))
        elif goal.share:
            assembly.add(Block("zero", 1, -np.eye(1), np.ones(1)), self._squared_scale)

    def add_node(self, node: int) -> None:
        """Its state limits, and its part of the objective."""
        assembly = self._assembly
        model = self._plant.models[node]
        n = model.n
        shape = self._shapes[node]
        move = self._state_moves[node]
        assembly.add(within(model.F, model.f, self._Q, model.F @ move.matrix), np.r_[shape, move.columns])
        if self._goal.hardiest:
            assembly.add(within(np.eye(n), np.full(n, _MOST_WIDTH), self._Q, np.zeros((n, 0))), shape)
        elif self._goal.weight is not None:
            self._rewards.append((shape, (self._Q * self._goal.weight).sum(axis=(1, 2))))
        else:
            factor = assembly.unknowns(len(shape))
            logs = assembly.unknowns(n)
            for block in self._volume:
                assembly.add(block, np.r_[shape, factor, logs])
            self._rewards.append((logs, 1.0))

    def add_choice(self, node: int, group: list[int]) -> None:
        """One gain, for the modes that it must serve together."""
        assembly = self._assembly
        model = self._plant.models[node]
        n = model.n
        edges = np.take(self._plant.graph.leaving[node], group)
        room = model.g[group[0]]
        # An input that rests on a limit cannot respond to the state, so the gain acts along the other directions.
        rests = (room < FLAT) & ~model.J.any(axis=1)
        free = null_space(model.G[rests]) if rests.any() else np.eye(model.m)
        size = free.shape[1]
        product = _Linear(free, assembly.unknowns(size * n).reshape(size, n))
        for mode, edge in zip(group, edges, strict=True):
            self._products[edge] = product
            self._add_edge(node, mode, edge)
        if not len(model.G):
            return
        Q, Y, Z = self._local(((n, n), (size, n), (size, size)), (0, 2))
        columns = np.r_[self._shapes[node], product.columns.ravel(), assembly.unknowns(size * (size + 1) // 2)]
        assembly.add(lmi(symmetric(Q), Y, symmetric(Z)), columns)
        whole = np.block([[symmetric(Q), Y.mT], [Y, symmetric(Z)]])  # it bounds the shape of the pairs (z, Kz)
        pairs = np.c_[model.J, model.G][~rests]
        state_move = self._state_moves[node]
        input_move = self._input_moves[edges[0]]
        shift = np.c_[pairs[:, :n] @ state_move.matrix, pairs[:, n:] @ input_move.matrix]
        limits = within(pairs @ block_diag(np.eye(n), free), room[~rests], whole, shift)
        assembly.add(limits, np.r_[columns, state_move.columns, input_move.columns])

    def _add_edge(self, node: int, mode: int, edge: int) -> None:
        model = self._plant.models[node]
        n = model.n
        rate = self._goal.rate
        # The hull's search takes a single node's share to hold in every mode.
        pays_share = self._plant.graph.count == 1 or model.uncertainty.moves_centre(mode)
        share = self._goal.share if pays_share else 0.0
        product = self._products[edge]
        Q, Y, Q_end = self._local(((n, n), product.columns.shape, (n, n)), (0, 2))
        end = self._plant.graph.edges[edge, 1]
        columns = np.r_[self._shapes[node], product.columns.ravel(), self._shapes[end]]
        step = model.A[mode] @ symmetric(Q) + model.B[mode] @ product.matrix @ Y
        block = lmi((1 - share) * rate * symmetric(Q), step, rate * symmetric(Q_end))
        if not share:
            self._assembly.add(block, columns)
            return
        for load in model.uncertainty.shapes(mode) / (share * rate):
            on_scale = sp.csr_matrix(-packed(np.pad(load, (n, 0)))[:, None])
            loaded = replace(block, matrix=sp.hstack([block.matrix, on_scale]))
            self._assembly.add(loaded, np.r_[columns, self._squared_scale])

    def solved(self) -> NodeEllipsoids:
        goal = self._goal
        width = self._assembly.width
        cost = np.zeros(width)
        for columns, reward in self._rewards:
            cost[columns] = -reward
        x = minimise(sp.csc_matrix((width, width)), cost, self._assembly.blocks(), goal.solver, goal.tolerance).x
        shapes = np.tensordot(x[self._shapes], self._Q, 1)
        values = np.linalg.eigvalsh(shapes)
        if not (values[:, 0] > _FLATTEST * np.abs(values).max()).all():
            raise NumericalError("an ellipsoid is flat")
        starts = self._plant.graph.edges[:, 0]
        products = np.array([self._products[edge].at(x) for edge in range(len(starts))])
        return NodeEllipsoids(
            shapes,
            gains=np.linalg.solve(shapes[starts], products.mT).mT,
            state_moves=np.array([move.at(x) for move in self._state_moves]),
            input_moves=np.array([move.at(x) for move in self._input_moves]),
            share=goal.share,
            scale=float(np.sqrt(max(0.0, x[self._squared_scale[0]]))) if goal.share else 1.0,
        )
