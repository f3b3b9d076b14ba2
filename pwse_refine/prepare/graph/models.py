"""A model for each node. A step leads from that node's coordinates into those of its edge's end."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.prepare.graph_model import GraphModel
from pwse_refine.prepare.reduction.contraction import WithContraction
from pwse_refine.prepare.reduction.far_limits import far_limits, without
from pwse_refine.problem.graph import Graph
from pwse_refine.problem.model import Model
from pwse_refine.problem.problem import Problem

_AT_REST = 1e-9  # a drift below this is rounding, and lies within every margin


@dataclass(frozen=True, eq=False)
class GraphProblem:
    """Each node's problem has the modes of the edges that leave it."""

    graph: Graph
    problems: Sequence[Problem]

    @staticmethod
    def of(problem: Problem) -> GraphProblem:
        """A contraction about the centre becomes a matter of invariance, and limits such as 1e10 are left out."""
        contraction = WithContraction.of(problem)
        problems = [contraction.forward(node) for node in problem.at_nodes]
        return GraphProblem(problem.graph, [without(node, far_limits(node)) for node in problems])

    @property
    def n(self) -> int:
        return self.problems[0].n

    @property
    def m(self) -> int:
        return self.problems[0].m

    @cached_property
    def plants(self) -> list[Model]:
        """In the user's coordinates."""
        return [Model.of(problem) for problem in self.problems]

    def models(self, frames: Frames) -> list[Model]:
        inverses = np.linalg.inv(frames.W)
        return [self._model(node, frames, inverses) for node in range(self.graph.count)]

    def graph_model(self, frames: Frames) -> GraphModel:
        return GraphModel(self.graph, self.models(frames))

    def _model(self, node: int, frames: Frames, inverses: Array) -> Model:
        plant = self.plants[node]
        ends = self.graph.successors[node]
        center = frames.centres[node]
        trim = frames.trims[self.graph.leaving[node]]
        reached = plant.A @ center + np.einsum("kij,kj->ki", plant.B, trim) + plant.drift
        drift = np.einsum("kij,kj->ki", inverses[ends], reached - frames.centres[ends])
        limits = Halfspaces(plant.F, plant.f) & frames.walls
        moved = replace(plant, F=limits.H, f=limits.h).moved(center, trim)
        scaled = moved.scaled(frames.W[node], frames.input_scales[node])
        return replace(
            scaled,
            A=inverses[ends] @ plant.A @ frames.W[node],
            B=inverses[ends] @ plant.B * scaled.input_scale,
            drift=np.where(np.abs(drift).max(axis=1, keepdims=True) < _AT_REST, 0, drift),
            generators=plant.generators @ inverses[ends].mT[:, None],
        )

    def relative_step(self, frames: Frames) -> float:
        """How far a typical edge moves a state of unit size, with no input; or the input's move, if that is none."""
        inverses = np.linalg.inv(frames.W)
        unforced = []
        pushed = []
        for plant, W, inverse, scale in zip(self.plants, frames.W, inverses, frames.input_scales, strict=True):
            unforced += np.linalg.norm(inverse @ (plant.A - np.eye(self.n)) @ W, 2, axis=(1, 2)).tolist()
            pushed += np.linalg.norm(inverse @ plant.B * scale, axis=(1, 2)).tolist()
        return float(np.median(unforced) or np.median(pushed) or 1.0)


@dataclass(frozen=True, eq=False)
class Frames:
    """At node i the state is `centres[i] + W[i] z`. On its edge e the input is `trims[e] + input_scales[i] v`."""

    centres: Array
    W: Array  # lower triangular, so that the first states of a lifted problem keep their own coordinates
    trims: Array
    input_scales: Array
    window: Array  # the lower and upper ends of a wide box, which are finite only if the limits leave a side open

    @property
    def walls(self) -> Halfspaces:
        axes = np.eye(self.window.shape[1])
        rows = Halfspaces(np.vstack([-axes, axes]), np.r_[-self.window[0], self.window[1]])
        return rows[np.isfinite(rows.h)]

    def scaled(self, shapes: Array) -> Frames:
        """The coordinates in which the ellipsoids with these shapes are unit balls."""
        return replace(self, W=self.W @ np.linalg.cholesky(shapes))

    def moved(self, graph: Graph, z: Array, v: Array) -> Frames:
        """By z at each node, and v on each edge."""
        centres = self.centres + np.einsum("nij,nj->ni", self.W, z)
        return replace(self, centres=centres, trims=self.trims + self.input_scales[graph.edges[:, 0]] * v)


def limits_of(model: Model) -> Halfspaces:
    return Halfspaces(model.F, model.f)


def in_user_terms(model: Model, rows: Halfspaces) -> Halfspaces:
    H = rows.H @ np.linalg.inv(model.W)
    return Halfspaces(H, rows.h + H @ model.center)


def in_model_terms(model: Model, rows: Halfspaces) -> Halfspaces:
    return Halfspaces(rows.H @ model.W, rows.h - rows.H @ model.center).normalised()


def gains_in_user_terms(model: Model, gains: Array) -> Array:
    return np.asarray(model.input_scale[:, None] * gains @ np.linalg.inv(model.W))
