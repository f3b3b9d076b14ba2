"""Sets on a graph: at each node, the kind's own proof, with the sets of the next nodes as its ends.

Only a proof counts here. A small escape at each edge could add up round a cycle, so there is no tolerance.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pwse_refine.certify.proofs import prove
from pwse_refine.certify.routes import Claim, explaining, with_contraction_as_invariance
from pwse_refine.certify.verdict import Rejection, Verdict
from pwse_refine.numerics.deadline import check_time
from pwse_refine.problem.problem import Problem
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.hull import Hull
from pwse_refine.sets.kinds import known_kind_of
from pwse_refine.sets.piecewise import PiecewiseSemiEllipsoid


class FailedNodes(Rejection):
    """It tells of the first. `by_node` has the rejection of each, whose modes count the edges that leave that node."""

    def __init__(self, problem: Problem, by_node: dict[int, Rejection]) -> None:
        node, first = next(iter(by_node.items()))
        edges = [problem.graph.edge_text(edge) for edge in problem.graph.leaving[node]]
        reason = f"at node {node}, {first.reason(edges)}"
        super().__init__(first.failed, reason, first.verdict.direction, first.verdict.state, first.final)
        self.by_node = by_node


def checked_on_graph(problem: Problem, nodes: Sequence[ConvexSet], search: bool) -> Verdict:
    check_nodes(problem, range(problem.graph.count), dict(enumerate(_of_one_kind(nodes))), search)
    return Verdict(proved=True)


def check_nodes(problem: Problem, nodes: Iterable[int], sets: Mapping[int, ConvexSet], search: bool) -> None:
    """Their limits, and the edges that leave them. A search for witnesses is slow, so it ends at the first failure."""
    known: dict[tuple[object, object], Any] = {}
    failures = {}
    for node in nodes:
        check_time()
        at_node = problem.at_nodes[node]
        ends = [sets[end] for end in problem.graph.successors[node]]
        try:
            with explaining():
                at_node = with_contraction_as_invariance(at_node, sets[node], ends)
                prove(at_node, sets[node], Claim(ends, 0.0, search, at_node.state, known))
        except Rejection as rejection:
            failures[node] = rejection
            if search:
                break
    if failures:
        raise FailedNodes(problem, failures)


def _of_one_kind(nodes: Sequence[ConvexSet]) -> Sequence[ConvexSet]:
    """An ellipsoid among piecewise sets or hulls is taken as one of those."""
    kinds = {known_kind_of(safe).name for safe in nodes}
    if kinds in ({"ellipsoid"}, {"polytope"}):
        return nodes
    if kinds <= {"ellipsoid", "hull"}:
        return [_as_hull(safe) if isinstance(safe, Ellipsoid) else safe for safe in nodes]
    if kinds <= {"ellipsoid", "piecewise", "summed"}:
        return [PiecewiseSemiEllipsoid.from_ellipsoid(safe) if isinstance(safe, Ellipsoid) else safe for safe in nodes]
    raise Rejection(
        "kinds",
        f"it has sets of the kinds {', '.join(sorted(kinds))}; on a graph all must be polytopes, or all bounded hulls "
        "or piecewise sets, which ellipsoids may join",
        final=True,
    )


def _as_hull(ellipsoid: Ellipsoid) -> Hull:
    hull = Hull([ellipsoid.Q], np.zeros((1, ellipsoid.n)), ellipsoid.center)
    hull.is_rounded = True  # making Q symmetric has rounded it
    return hull
