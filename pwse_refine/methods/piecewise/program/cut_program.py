"""The invariance SDP on simplicial fans, solved by cutting planes.

Limits, convexity and semidefiniteness are always present. Invariance is a convex constraint for each edge and each
direction y, and only a few dozen directions bind. So it is imposed at cuts: solve, find the violated directions, add
them, and repeat.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pwse_refine.methods.piecewise.program.cuts import LEAST_HEIGHT, Cuts, CutWeights
from pwse_refine.methods.piecewise.program.separation import Separation
from pwse_refine.methods.piecewise.program.shape import FanShape
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.solvers.conic import Block, Term, nonnegative, sparse_rows
from pwse_refine.numerics.solvers.minimise import minimise
from pwse_refine.sets.fan_set import FanSet

_MARGIN_FROM_OUTSIDE = 0.75  # of the usual one, so that a set which was solved with that is a solution again


@dataclass(frozen=True, eq=False)
class Edge:
    """A mode that must take the set of the node `start` into that of the node `end`."""

    start: int
    end: int
    separation: Separation

    @property
    def mode(self) -> int:
        """Among those of the start."""
        return self.separation.mode


@dataclass(frozen=True, eq=False)
class CutOptimum:
    sets: dict[int, FanSet]  # of the nodes that were solved for
    objective: float
    cuts: Cuts
    cut_duals: Array  # the objective's gain for each unit by which `h(A'y)^2` may grow
    duals: list[Array]  # the solver's own: of the cuts, and then of each block of the shape


class CutProgram:
    """It solves for the nodes in `shapes`. Any other node on an edge keeps its set in `fixed`.

    Every sequence of sets here has one for each node.
    """

    def __init__(self, shapes: Mapping[int, FanShape], edges: Sequence[Edge], fixed: Sequence[FanSet] = ()) -> None:
        self.shapes = shapes
        self.edges = edges
        self._fixed = fixed
        self._first_columns = {}
        self._width = 0
        for node, shape in shapes.items():
            self._first_columns[node] = self._width
            self._width += shape.unknowns.count
        self.shape = [_block_diagonal(kind) for kind in zip(*(shape.blocks for shape in shapes.values()), strict=True)]
        self._problems = [edge.separation.fan_problem for edge in edges]
        self._starts = np.array([edge.start for edge in edges])
        self._ends = np.array([edge.end for edge in edges])
        self._A = np.array([edge.separation.A for edge in edges])
        self._margins = np.array([problem.margin for problem in self._problems])
        self._margins = np.where(np.isin(self._starts, list(shapes)), 1, _MARGIN_FROM_OUTSIDE) * self._margins
        self.cuts = Cuts(np.zeros((0, self._A.shape[1])), np.zeros(0, int), np.zeros(0))

    def impose(self, *more: Cuts) -> None:
        self.cuts = Cuts.union([self.cuts, *more])

    def start(self, near: Sequence[FanSet], reach: float = np.inf) -> None:
        """Cut at every ray, and midway between neighbouring rays where `near` is within `reach` of binding."""
        cuts = []
        for index, edge in enumerate(self.edges):
            separation = edge.separation
            Y = separation.corners
            if separation.depth > 1:
                middles = unit(separation.cones.rays[separation.faces(2)[0]].sum(axis=1))
                excess = separation.excess(near[edge.end], middles, near[edge.start])
                Y = np.vstack([Y, middles[excess > -reach]])
            cuts.append(Cuts.at(Y, index, near[edge.end]))
        self.impose(*cuts)

    def cut_at_peaks(self, sets: Sequence[FanSet], size: int, thorough: bool, allowed: float = 0.0) -> float:
        """On the faces with `size` rays, cut where the sets bind or are violated. Returns the largest excess."""
        cuts = []
        worst = -np.inf
        for index, edge in enumerate(self.edges):
            if size <= edge.separation.depth:
                floor = allowed - self._problems[index].margin / 2
                Y, excess = edge.separation.peaks(sets[edge.end], size, floor, sets[edge.start], thorough)
                cuts.append(Cuts.at(Y, index, sets[edge.end]))
                worst = max(worst, float(excess.max(initial=-np.inf)))
        self.impose(*cuts)
        return worst

    def excess(self, sets: Sequence[FanSet]) -> Array:
        """By how much the sets break invariance at each cut so far."""
        excess = np.zeros(len(self.cuts.Y))
        for index, edge in enumerate(self.edges):
            on_edge = self.cuts.mode == index
            excess[on_edge] = edge.separation.excess(sets[edge.end], self.cuts.Y[on_edge], sets[edge.start])
        return excess

    def images(self, cuts: Cuts) -> Array:
        """`A'y` for each cut."""
        return np.asarray(np.einsum("si,sij->sj", cuts.Y, self._A[cuts.mode]))

    def invariance(self, cuts: Cuts, target: Array | None = None) -> tuple[Block, Array]:
        """The rows of the cuts, and the factor on each. `target` names other cells than those that hold the images."""
        weights = CutWeights.of(self._input_support(cuts), cuts.height, self._margins[cuts.mode])
        after, fixed_after = self._squares(self._ends[cuts.mode], cuts.Y, weights.after)
        before, fixed_before = self._squares(self._starts[cuts.mode], self.images(cuts), -weights.scale, target)
        rows = sparse_rows(self._width, len(cuts.Y), after, before)
        return nonnegative(rows, weights.constant + fixed_after + fixed_before), weights.scale

    def optimum(self, P: Any, q: Array, tolerance: float) -> CutOptimum:
        """Minimise `x'Px / 2 + q.x` under the cuts so far. x has the unknowns of one node after another."""
        cuts = self.cuts
        invariance, scale = self.invariance(cuts)
        best = minimise(P, q, [invariance, *self.shape], self._problems[0].solver, tolerance)
        sets = {node: self.shapes[node].unknowns.decode(best.x[first:]) for node, first in self._first_columns.items()}
        self._follow(sets)
        objective = -float(best.x @ (P @ best.x) / 2 + q @ best.x)
        return CutOptimum(sets, objective, cuts, best.duals[0] * scale, best.duals)

    def _follow(self, sets: Mapping[int, FanSet]) -> None:
        """Where a disturbance makes a cut a restriction, it is linearised again at the solution."""
        if not any(problem.model.uncertainty.moves_centre() for problem in self._problems):
            return
        cuts = self.cuts
        heights = cuts.height.copy()
        for node, fan_set in sets.items():
            arrives = self._ends[cuts.mode] == node
            heights[arrives] = fan_set.support(cuts.Y[arrives]).clip(LEAST_HEIGHT)
        self.cuts = replace(cuts, height=np.where(self._input_support(cuts) < 0, heights, cuts.height))

    def _input_support(self, cuts: Cuts) -> Array:
        input_support = np.zeros(len(cuts.Y))
        for index, edge in enumerate(self.edges):
            on_edge = cuts.mode == index
            input_support[on_edge] = self._problems[index].input_support(edge.mode, cuts.Y[on_edge])
        return input_support

    def _squares(self, nodes: Array, Y: Array, factors: Array, cells: Array | None = None) -> tuple[Term, Array]:
        """`factors * h(Y)^2`, where each row has the h of its node: a linear term, and a constant for fixed sets."""
        count, n = Y.shape
        columns = np.zeros((count, n * (n + 1) // 2), int)
        entries = np.zeros(columns.shape)
        constant = np.zeros(count)
        for node in np.unique(nodes):
            rows = nodes == node
            if node in self.shapes:
                unknowns = self.shapes[node].unknowns
                index, entries[rows] = unknowns.squares(Y[rows], factors[rows], None if cells is None else cells[rows])
                columns[rows] = self._first_columns[node] + index
            else:
                constant[rows] = factors[rows] * self._fixed[node].squared_support(Y[rows])
        return (columns, entries), constant


def _block_diagonal(blocks: Sequence[Block]) -> Block:
    """One constraint of several nodes, each on its own unknowns."""
    first = blocks[0]
    if len(blocks) == 1:
        return first
    matrix = sp.block_diag([block.matrix for block in blocks], format="csr")
    constant = np.concatenate([block.constant for block in blocks])
    return Block(first.kind, first.size if first.kind == "semidefinite" else len(constant), matrix, constant)
