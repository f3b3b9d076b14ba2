"""Sets on a graph: at each node, the kind's own proof, with the sets of the next nodes as its ends.

Only a proof counts here. A small escape at each edge could add up round a cycle, so there is no tolerance.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pwse_refine.certify.proofs import prove, with_contraction_as_invariance
from pwse_refine.certify.routes import ProofTask, explaining
from pwse_refine.certify.stating import stated_sets
from pwse_refine.check.claim import goal_at
from pwse_refine.check.errors import Rejection, check_time
from pwse_refine.check.problem.graph import SwitchingGraph
from pwse_refine.check.problem.posed import PosedProblem
from pwse_refine.check.proof import Proof
from pwse_refine.check.sets import StatedSet
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.hull import Hull
from pwse_refine.sets.kinds import known_kind_of
from pwse_refine.sets.piecewise import PiecewiseSemiEllipsoid


class FailedNodes(Rejection):
    """It tells of the first. `by_node` has the rejection of each, whose modes count the edges that leave that node."""

    def __init__(self, graph: SwitchingGraph, by_node: dict[int, Rejection]) -> None:
        node, first = next(iter(by_node.items()))
        where = ""
        if len(first.modes) > 1:
            where = "with the edge unknown "
        elif first.modes:
            start, end, mode = graph.edges[graph.leaving[node][first.modes[0]]]
            where = f"on the edge {start} to {end} in mode {mode} "
        super().__init__(
            first.failed, f"at node {node}, {where}{first.fault}", first.direction, first.state, first.final
        )
        self.by_node = by_node


def prove_on_graph(problem: PosedProblem, proofs: Sequence[Proof], nodes: Sequence[ConvexSet], search: bool) -> None:
    sets = {proof.goal.start: safe for proof, safe in zip(proofs, _of_one_kind(nodes), strict=True)}
    _prove_nodes(problem, dict(enumerate(proofs)), sets, search)


def check_nodes(problem: PosedProblem, nodes: Iterable[int], sets: Mapping[int, ConvexSet]) -> None:
    """The limits of some nodes, and the edges that leave them. `sets` has those nodes and their successors."""
    with np.errstate(all="ignore"):
        stated = {node: stated_sets(safe)[0] for node, safe in sets.items()}
        proofs = {node: Proof(goal_at(problem, stated, node)) for node in nodes}
        _prove_nodes(problem, proofs, {stated[node]: safe for node, safe in sets.items()}, search=False)


def _prove_nodes(
    problem: PosedProblem, proofs: Mapping[int, Proof], sets: Mapping[StatedSet, ConvexSet], search: bool
) -> None:
    """A search for witnesses is slow, so it ends at the first failure."""
    known: dict[tuple[object, object], Any] = {}
    failures = {}
    for node, proof in proofs.items():
        check_time()
        try:
            with explaining():
                prove(with_contraction_as_invariance(ProofTask(proof, sets, search, known=known)))
        except Rejection as rejection:
            failures[node] = rejection
            if search:
                break
    if failures:
        raise FailedNodes(problem.graph, failures)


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
    return Hull([ellipsoid.Q], np.zeros((1, ellipsoid.n)), ellipsoid.center)
