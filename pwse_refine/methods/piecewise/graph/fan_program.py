"""The fan program for some nodes of a graph at once. A cut joins the fans at the two ends of an edge.

The sets of all other nodes stay as they are. Edges to and from them are imposed too, so every edge goes on holding.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.program.fan_program import CutWeights, FanProgram
from pwse_refine.methods.piecewise.program.separation import Separation
from pwse_refine.methods.piecewise.program.unknowns import Unknowns
from pwse_refine.numerics.arrays import Array, distinct_rows, unit
from pwse_refine.numerics.geometry.fan import Fan
from pwse_refine.numerics.solvers.conic import nonnegative
from pwse_refine.numerics.solvers.minimise import minimise
from pwse_refine.prepare.graph.assembly import Assembly
from pwse_refine.problem.graph import Graph
from pwse_refine.sets.fan_set import FanSet

_MARGIN_FROM_OUTSIDE = 0.75  # of the usual one, so that a set which was solved with that is a solution again


@dataclass(eq=False)
class EdgeCuts:
    """The directions y at the edge's end in which its invariance is imposed."""

    start: int
    mode: int  # its place among the edges that leave the start
    end: int
    separation: Separation
    Y: Array
    heights: Array  # of the end's set, at which each cut is tight
    duals: Array  # of the cuts that the last solve had

    def impose(self, Y: Array, near: FanSet) -> None:
        Y = np.vstack([self.Y, unit(Y)])
        heights = np.r_[self.heights, near.support(Y[len(self.Y) :]).clip(1e-4)]
        kept = np.sort(distinct_rows(np.c_[Y.round(9), heights.round(7)])[0])
        self.Y = Y[kept]
        self.heights = heights[kept]


class GraphFanProgram:
    def __init__(self, graph: Graph, problems: dict[int, FanProblem], sets: list[FanSet], fans: dict[int, Fan]) -> None:
        """It solves for the nodes in `fans`. `sets` are those of all nodes so far."""
        self._problems = problems
        self._programs = {node: FanProgram(problems[node], fan) for node, fan in fans.items()}
        self._unknowns = {node: own.unknowns for node, own in self._programs.items()}
        self.sets: dict[int, FanSet] = {}  # of these nodes and of their neighbours
        self.edges: list[EdgeCuts] = []
        leaving = {(node, mode) for node in fans for mode in range(len(graph.leaving[node]))}
        for start, mode in sorted(leaving.union(*(graph.arrivals[node] for node in fans))):
            end = graph.successors[start][mode]
            for node in (start, end):
                self.sets[node] = sets[node]
                if node not in self._unknowns:
                    self._unknowns[node] = Unknowns(sets[node].fan, problems[node].symmetric)
            separation = Separation(self._unknowns[end], problems[start], mode, self._unknowns[start].fan)
            self.edges.append(EdgeCuts(start, mode, end, separation, np.zeros((0, sets[end].fan.n)), *np.zeros((2, 0))))

    def start(self, near: dict[int, FanSet]) -> None:
        """Cut at every ray of each end, and midway between neighbouring rays."""
        for edge in self.edges:
            separation = edge.separation
            Y = separation.corners
            if separation.depth > 1:
                Y = np.vstack([Y, separation.cones.rays[separation.faces(2)[0]].sum(axis=1)])
            edge.impose(Y, near.get(edge.end, self.sets[edge.end]))

    def aim(self, near: dict[int, FanSet]) -> None:
        """Maximise the sum of the models of volume around these sets."""
        parts = [self._problems[k].volume_model(near[k]).quadratic(own.unknowns) for k, own in self._programs.items()]
        self._P = sp.block_diag([sp.csr_matrix(P) for P, _ in parts], format="csr")
        self._q = np.concatenate([q for _, q in parts])

    def solve(self, tolerance: float) -> float:
        """Under the cuts so far. Returns the mean value of the models."""
        assembly = Assembly()
        columns = {node: assembly.unknowns(own.unknowns.count) for node, own in self._programs.items()}
        scales = [self._add_cuts(assembly, columns, edge) for edge in self.edges]
        for node, program in self._programs.items():
            for block in program.shape:
                assembly.add(block, columns[node])
        solver = self._problems[self.edges[0].start].solver
        best = minimise(self._P, self._q, assembly.blocks(), solver, tolerance)
        for node, program in self._programs.items():
            self.sets[node] = program.unknowns.decode(best.x[columns[node]])
        duals = np.split(best.duals[0], np.cumsum([len(scale) for scale in scales]))
        for edge, own, scale in zip(self.edges, duals, scales, strict=False):
            edge.duals = own * scale
            # Where a disturbance makes a cut a restriction, it must follow the solution.
            is_restriction = self._problems[edge.start].input_support(edge.mode, edge.Y) < 0
            edge.heights = np.where(is_restriction, self.sets[edge.end].support(edge.Y).clip(1e-4), edge.heights)
        return -float(best.x @ (self._P @ best.x) / 2 + self._q @ best.x) / len(self._programs)

    def _add_cuts(self, assembly: Assembly, columns: dict[int, Array], edge: EdgeCuts) -> Array:
        """Returns the factor on each row."""
        problem = self._problems[edge.start]
        margin = problem.margin * (1 if edge.start in columns else _MARGIN_FROM_OUTSIDE)
        weights = CutWeights.of(problem.input_support(edge.mode, edge.Y), edge.heights, margin)
        terms = (edge.end, edge.Y, weights.after), (edge.start, edge.Y @ problem.model.A[edge.mode], -weights.scale)
        constant = weights.constant.copy()
        rows = []
        seen = []
        for node, Y, factors in terms:
            if node in columns:
                rows.append(self._unknowns[node].square_rows(Y, factors))
                seen.append(columns[node])
            else:
                constant += factors * self.sets[node].squared_support(Y)
        assembly.add(nonnegative(sp.hstack(rows), constant), np.concatenate(seen))
        return weights.scale

    def tighten(self, largest: int) -> float:
        """Cut where an edge is violated, on faces of up to that many rays. Returns the largest excess."""
        worst = -np.inf
        for edge in self.edges:
            after = self.sets[edge.end]
            floor = -self._problems[edge.start].margin / 2
            for size in range(1, min(largest, edge.separation.depth) + 1):
                Y, excess = edge.separation.peaks(after, size, floor, self.sets[edge.start], thorough=True)
                edge.impose(Y, after)
                worst = max(worst, excess.max(initial=-np.inf))
        return worst
