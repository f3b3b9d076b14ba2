"""First coordinates: units that suit the numbers, and centres that each edge takes to the next.

On a graph those centres stand in for the equilibrium. For a periodic plant they are a periodic orbit.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from pwse_refine.errors import NoSetError, NumericalError
from pwse_refine.numerics.arrays import Array, distinct_rows
from pwse_refine.numerics.solvers.conic import Block, nonnegative
from pwse_refine.numerics.solvers.lp import LinearProgram, deepest_point
from pwse_refine.numerics.solvers.minimise import minimise
from pwse_refine.prepare.equilibria import ADMISSIBLE, FLAT, LIMIT_WEIGHT, NO_INTERIOR, is_symmetric, least_room
from pwse_refine.prepare.graph.assembly import Assembly
from pwse_refine.prepare.graph.models import Frames, GraphProblem
from pwse_refine.prepare.graph_model import GraphModel
from pwse_refine.problem.model import Model
from pwse_refine.problem.scaling import balanced

_WINDOW = 100.0  # units, on each side of the centres
_PRICE_OF_DRIFT = 10.0  # in units of room, where no centres follow each other exactly
_SOLVER_DRIFT = 1e-4
_CURVATURE = 1e-9  # a trace of it picks one answer where the limits leave a direction open
_TOLERANCE = 1e-11
_RIDGE = 1e-12


class Moves:
    """Unknown moves of each node's centre, and of the input that each group of its edges shares."""

    def __init__(self, plant: GraphModel, assembly: Assembly) -> None:
        self._plant = plant
        self.states = np.array([assembly.unknowns(plant.n) for _ in plant.models])
        self.inputs = np.zeros((len(plant.graph.edges), plant.m), int)
        for edges, model in zip(plant.graph.leaving, plant.models, strict=True):
            for group in model.uncertainty.groups:
                self.inputs[np.take(edges, group)] = assembly.unknowns(plant.m)

    def drift(self, node: int, mode: int) -> tuple[Array, Array]:
        """What they add to one edge's drift: a matrix, and the columns that it stands for."""
        graph = self._plant.graph
        model = self._plant.models[node]
        edge = graph.leaving[node][mode]
        columns = np.r_[self.states[node], self.inputs[edge], self.states[graph.edges[edge, 1]]]
        return np.c_[model.A[mode], model.B[mode], -np.eye(model.n)], columns


def first_frames(posed: GraphProblem) -> tuple[Frames, bool]:
    """And whether every node's problem is its own mirror image about the centres."""
    frames = _in_units(posed)
    models = posed.models(frames)
    _require_room(posed, models)
    if not _is_symmetric(models):
        frames = _on_orbit(posed, frames, models)
        models = posed.models(frames)
    return _with_window(frames, models), _is_symmetric(models)


def _in_units(posed: GraphProblem) -> Frames:
    plants = posed.plants
    limits = np.vstack([np.c_[plant.F, plant.f] for plant in plants])
    limits = limits[distinct_rows(limits)[0]] if len(limits) else limits
    A = np.concatenate([plant.A for plant in plants])
    B = np.concatenate([plant.B for plant in plants])
    units = balanced(replace(plants[0], A=A, B=B, F=limits[:, :-1], f=limits[:, -1]), LIMIT_WEIGHT)
    count = posed.graph.count
    center = posed.problems[0].center
    return Frames(
        np.tile(np.zeros(posed.n) if center is None else center, (count, 1)),
        np.tile(units.W, (count, 1, 1)),
        np.zeros((len(posed.graph.edges), posed.m)),
        np.tile(units.input_scale, (count, 1)),
        np.outer([-1, 1], np.full(posed.n, np.inf)),
    )


def _distinct_limits(models: list[Model]) -> dict[int, Model]:
    """By the first node that has them."""
    first: dict[bytes, int] = {}
    for node, model in enumerate(models):
        first.setdefault(np.r_[model.F.ravel(), model.f, model.G.ravel(), model.g[0]].tobytes(), node)
    return {node: models[node] for node in first.values()}


def _require_room(posed: GraphProblem, models: list[Model]) -> None:
    for node, model in _distinct_limits(models).items():
        inputs = len(posed.problems[node].input.h)
        if deepest_point(model.F, model.f, cap=1.0)[1] < NO_INTERIOR:
            raise NoSetError(f"state: at node {node} the limits contradict each other, or leave no interior")
        if inputs and deepest_point(model.G[:inputs], model.g[0, :inputs], cap=1.0)[1] < -ADMISSIBLE:
            raise NoSetError(f"input: at node {node} the limits contradict each other")


def _is_symmetric(models: list[Model]) -> bool:
    if any(model.drift.any() or least_room(model) < FLAT for model in models):
        return False
    return all(map(is_symmetric, models))


def _on_orbit(posed: GraphProblem, frames: Frames, models: list[Model]) -> Frames:
    with suppress(NumericalError):
        on_orbit, room = _roomiest(posed, frames, models, may_drift=False)
        if room > FLAT:
            return on_orbit
    return _roomiest(posed, frames, models, may_drift=True)[0]


def _roomiest(posed: GraphProblem, frames: Frames, models: list[Model], may_drift: bool) -> tuple[Frames, float]:
    """The centres with the most room to their limits, and that room."""
    assembly = Assembly()
    moves = Moves(GraphModel(posed.graph, models), assembly)
    room, drift = assembly.unknowns(2)
    ones = np.ones(posed.n)
    assembly.add(nonnegative(np.diag([-1.0, 1.0]), np.array([1.0, 0.0])), np.array([room, drift]))
    for node, model in enumerate(models):
        state = moves.states[node]
        assembly.add(nonnegative(-np.c_[model.F, np.ones(len(model.f))], model.f), np.r_[state, room])
        if posed.problems[node].center is not None:
            assembly.add(Block.zero(sp.eye(posed.n)), state)
        for mode, edge in enumerate(posed.graph.leaving[node]):
            pairs = -np.c_[model.J, model.G, np.ones(len(model.G))]
            assembly.add(nonnegative(pairs, model.g[mode]), np.r_[state, moves.inputs[edge], room])
            change, columns = moves.drift(node, mode)
            if may_drift:
                for sign in (1, -1):
                    bounded = nonnegative(np.c_[sign * change, ones], sign * model.drift[mode])
                    assembly.add(bounded, np.r_[columns, drift])
            else:
                assembly.add(Block("zero", posed.n, change, model.drift[mode]), columns)
    cost = np.zeros(assembly.width)
    cost[[room, drift]] = -1, _PRICE_OF_DRIFT
    x = minimise(_CURVATURE * sp.eye(assembly.width), cost, assembly.blocks(), tolerance=_TOLERANCE).x
    return frames.moved(posed.graph, x[moves.states], x[moves.inputs]), float(x[room])


def _with_window(frames: Frames, models: list[Model]) -> Frames:
    n = models[0].n
    if all(np.isfinite(LinearProgram(model.F, model.f).extent(n)).all() for model in _distinct_limits(models).values()):
        return frames
    reach = _WINDOW * frames.W[0].diagonal()
    return replace(frames, window=np.array([frames.centres.min(axis=0) - reach, frames.centres.max(axis=0) + reach]))


def back_on_orbit(posed: GraphProblem, frames: Frames) -> Frames:
    """The least move that takes out the drift which a solver's tolerance has left. A true drift stays."""
    models = posed.models(frames)
    if not 0 < max(np.abs(model.drift).max() for model in models) < _SOLVER_DRIFT:
        return frames
    assembly = Assembly()
    moves = Moves(GraphModel(posed.graph, models), assembly)
    for node, model in enumerate(models):
        for mode, drift in enumerate(model.drift):
            change, columns = moves.drift(node, mode)
            assembly.add(Block("zero", posed.n, change, drift), columns)
    (equations,) = assembly.blocks()
    M = equations.matrix
    # The equations may repeat each other, so their normal matrix gets a trace of the identity.
    x = -M.T @ spsolve((M @ M.T + _RIDGE * sp.eye(M.shape[0])).tocsc(), equations.constant)
    return frames.moved(posed.graph, x[moves.states], x[moves.inputs])
