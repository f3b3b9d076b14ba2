"""The paper's program, constraint by constraint, in cvxpy. It is slow, and a second opinion on the fan program."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.linalg import null_space

from pwse_refine.errors import InputError
from pwse_refine.methods.piecewise.program.copositivity import copositive
from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.program.objectives import CURVATURE, VolumeModel
from pwse_refine.numerics.arrays import Array, outer, unit
from pwse_refine.numerics.geometry.inputs import InputSet
from pwse_refine.numerics.geometry.overlay import Overlay
from pwse_refine.numerics.geometry.partition import ConicPartition
from pwse_refine.numerics.solvers.by_cvxpy import solve
from pwse_refine.numerics.solvers.lp import deepest_point
from pwse_refine.sets.fan_set import FanSet


class LiteralProgram:
    """The unknown `Q[i]` give the support function on cone i; or, for a system with no input, the gauge."""

    def __init__(
        self, fan_problem: FanProblem, partition: ConicPartition, level: int = 0, gauge_form: bool = False
    ) -> None:
        if fan_problem.model.uncertainty.moves_centre():
            raise InputError("disturbance: the paper's program has none; solve without --literal")
        self.fan_problem = fan_problem
        self.partition = partition
        self.level = level
        self.Q = [cp.Variable((partition.n, partition.n), PSD=True) for _ in partition.cones]
        self.overlaps = 0
        self.constraints = [*self._continuity(), *self._convexity()]
        self.constraints += self._gauge_limits() if gauge_form else self._limits()
        for A, inputs in zip(fan_problem.model.A, fan_problem.inputs, strict=True):
            # A set is invariant for A exactly where its polar is for A', and the gauge is the polar's support function.
            self.constraints += self.invariance(A.T if gauge_form else A, inputs)

    def _continuity(self) -> Iterator[Any]:
        """`Q_i - Q_j = u n_ij' + n_ij u'` for some vector u."""
        for wall in self.partition.walls:
            u = cp.Variable((self.partition.n, 1))
            normal = wall.normal[:, None]
            gap = self.Q[wall.i] - self.Q[wall.j] - u @ normal.T - normal @ u.T
            yield gap[np.triu_indices(self.partition.n)] == 0

    def _convexity(self) -> Iterator[Any]:
        """`n_ij'(Q_i - Q_j) r >= 0` for each ray r of the wall. A line is two rays, which gives equality."""
        for wall in self.partition.walls:
            if len(wall.rays):
                yield wall.rays @ (self.Q[wall.i] - self.Q[wall.j]) @ wall.normal >= 0

    def _limits(self) -> list[Any]:
        """`v'Q_i v <= 1` for each vertex v of the polar of X, on the cone that holds it."""
        vertices = self.fan_problem.limit_facets
        room = 1 - self.fan_problem.margin / 5
        return [v @ self.Q[i] @ v <= room for v, i in zip(vertices, self.partition.locate(vertices), strict=True)]

    def _gauge_limits(self) -> list[Any]:
        """`(v'x)^2 <= x'Q_i x` wherever `v'x >= 0` in cone i."""
        constraints = []
        for v in self.fan_problem.limit_facets:
            for Q, cone in zip(self.Q, self.partition.cones, strict=True):
                if (cone.generators @ v).max() > 1e-9:
                    constraints += copositive(Q - np.outer(v, v), np.vstack([cone.normals, unit(v)]), self.level)
        return constraints

    def invariance(self, A: Array, inputs: InputSet) -> list[Any]:
        """`E Q_j E' - C Q_i C'` is copositive on `{y : C'y in P_i, E'y in P_j}`, where `C = EA`.

        E projects away the free inputs. A bounded input adds `l g' + g l' + l l'` for each vertex of U, with
        `l'y = h_U(-B'y)` and `g'y <= h(y)`: this is the direct form.
        """
        E = null_space(inputs.lines).T if len(inputs.lines) else np.eye(len(A))
        C = E @ A
        shrunk = 1 - self.fan_problem.margin
        constraints = []
        floors = {}
        for i, j, vertex, H in self._overlaps(A, E, inputs):
            slack = shrunk**2 * (E @ self.Q[j] @ E.T) - C @ self.Q[i] @ C.T
            input_support = -E @ inputs.images[vertex][:, None]
            if np.abs(input_support).max() > 1e-12:
                if (j, vertex) not in floors:
                    g = floors[j, vertex] = cp.Variable((len(A), 1))
                    constraints.append(cp.bmat([[self.Q[j], g], [g.T, np.ones((1, 1))]]) >> 0)
                slack += 2 * shrunk * (E @ floors[j, vertex]) @ input_support.T + input_support @ input_support.T
            constraints += copositive(slack, H, self.level)
            self.overlaps += 1
        return constraints

    def _overlaps(self, A: Array, E: Array, inputs: InputSet) -> Iterator[tuple[int, int, int, Array]]:
        """Each target i, source j and vertex of U whose cone has an interior, with that cone's walls."""
        fan, owners = self.partition.triangulation
        sources, parents = inputs.refine(fan)
        if not len(parents):
            return
        source, target = Overlay(sources.rays @ A, fan).pairs(sources.cells)
        vertices = inputs.best_vertex(sources.R.sum(axis=1))
        for i, j, vertex in np.unique(np.c_[owners[target], owners[parents[source]], vertices[source]], axis=0):
            here = self.partition.cones[j]
            there = self.partition.cones[i]
            more = np.vstack([there.normals @ A.T, unit(inputs.images - inputs.images[vertex]), inputs.rays])
            H = np.vstack([here.normals, more[(more @ here.generators.T).min(axis=1) < -1e-10]]) @ E.T
            H = unit(H[np.linalg.norm(H, axis=1) > 1e-10])
            if _is_wide(H):
                yield i, j, vertex, H

    def linear(self, weights: Array) -> Any:
        """The sum of `<weights[c], Q>` over the cells c of the partition's triangulation."""
        by_piece = np.zeros((len(self.Q), *weights.shape[1:]))
        np.add.at(by_piece, self.partition.triangulation[1], weights)
        return cp.hstack([cp.vec(Q, order="C") for Q in self.Q]) @ by_piece.ravel()

    def volume(self, model: VolumeModel) -> Any:
        """The same quadratic model that the fan program maximises."""
        piece = self.partition.locate(model.normals)
        terms = []
        for i, Q in enumerate(self.Q):
            Y = model.normals[piece == i]
            root = np.sqrt(model.weights[piece == i])
            if len(Y):
                ratios = outer(Y, Y).reshape(len(Y), -1) * root[:, None]
                entries = cp.vec(Q, order="C")
                curvature = cp.sum_squares(np.linalg.qr(ratios, mode="r") @ entries)
                terms.append((1 + CURVATURE) * (root @ ratios) @ entries - CURVATURE / 2 * curvature)
        return cp.sum(cp.hstack(terms))

    def scale_held(self, points: Array) -> Any:
        """The square of the largest g for which the set, or its shadow, holds g times each point.

        That is `(g v'y)^2 <= h(y)^2` wherever `v'y >= 0`, for the directions y that see only the points' coordinates.
        """
        square = cp.Variable()
        n = points.shape[1]
        for v in points:
            for Q, cone in zip(self.Q, self.partition.cones, strict=True):
                H = np.vstack([cone.normals[:, :n], v])
                H = unit(H[np.linalg.norm(H, axis=1) > 1e-10])
                if _is_wide(H):
                    self.constraints += copositive(Q[:n, :n] - square * np.outer(v, v), H, self.level)
        return square

    def maximise(self, objective: Any) -> tuple[FanSet, float]:
        """The optimal function, on the partition's triangulation, and the optimum."""
        program = cp.Problem(cp.Maximize(objective), self.constraints)
        solve(program, self.fan_problem.solver)
        fan, owners = self.partition.triangulation
        Q = np.array([Q.value for Q in self.Q])[owners]
        return FanSet(fan, fan.R @ Q @ fan.R.transpose(0, 2, 1)), float(program.value)


class ContinuousProgram(LiteralProgram):
    """Legat and Jungers, ADHS 2021. The model is an Euler step, whose inputs are free. Only its direction counts."""

    def invariance(self, A: Array, inputs: InputSet) -> list[Any]:
        """`-(C Q_i E' + E Q_i C')` is copositive on `{y : E'y in P_i}`, for the algebraic system `E x' = C x`."""
        E = null_space(inputs.lines).T if len(inputs.lines) else np.eye(len(A))
        C = E @ (A - (1 - self.fan_problem.margin) * np.eye(len(A)))
        C /= np.abs(C).max() or 1
        constraints = []
        for Q, cone in zip(self.Q, self.partition.cones, strict=True):
            H = cone.normals @ E.T
            H = unit(H[np.linalg.norm(H, axis=1) > 1e-10])
            if _is_wide(H):
                constraints += copositive(-(C @ Q @ E.T + E @ Q @ C.T), H, self.level)
        return constraints


def _is_wide(H: Array) -> bool:
    """Whether the cone holds a ball that is more than rounding."""
    n = H.shape[1]
    return deepest_point(np.vstack([-H, np.eye(n), -np.eye(n)]), np.r_[np.zeros(len(H)), np.ones(2 * n)])[1] > 1e-9
