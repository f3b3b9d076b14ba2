"""The cut program for a window of a graph, which is some of its nodes.

The sets of all other nodes stay as they are. Edges to and from them are imposed too, so every edge goes on holding.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from pwse_refine.methods.piecewise.program.cut_program import CutProgram, Edge
from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.program.separation import Separation
from pwse_refine.methods.piecewise.program.shape import FanShape
from pwse_refine.methods.piecewise.program.unknowns import Unknowns
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.fan import Fan
from pwse_refine.problem.graph import Graph
from pwse_refine.sets.fan_set import FanSet


def window_program(
    graph: Graph, problems: Mapping[int, FanProblem], sets: Sequence[FanSet], fans: Mapping[int, Fan]
) -> CutProgram:
    """It solves for the nodes in `fans`. `sets` are those of all nodes so far."""
    shapes = {node: FanShape(problems[node], fan) for node, fan in fans.items()}
    unknowns = {node: shape.unknowns for node, shape in shapes.items()}
    leaving = {(node, mode) for node in fans for mode in range(len(graph.leaving[node]))}
    edges = []
    for start, mode in sorted(leaving.union(*(graph.arrivals[node] for node in fans))):
        end = graph.successors[start][mode]
        for node in (start, end):
            if node not in unknowns:
                unknowns[node] = Unknowns(sets[node].fan, problems[node].symmetric)
        edges.append(Edge(start, end, Separation(unknowns[end], problems[start], mode, unknowns[start].fan)))
    return CutProgram(shapes, edges, sets)


def summed_volume_models(program: CutProgram, near: Sequence[FanSet]) -> tuple[Any, Array]:
    """P and q for maximising the sum of the window's models of volume, each around its set in `near`."""
    parts = [
        shape.fan_problem.volume_model(near[node]).quadratic(shape.unknowns) for node, shape in program.shapes.items()
    ]
    P = sp.block_diag([sp.csr_matrix(P) for P, _ in parts], format="csr")
    return P, np.concatenate([q for _, q in parts])
