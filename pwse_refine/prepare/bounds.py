"""Polytopes that hold the maximal set, as a run keeps them."""

from __future__ import annotations

from dataclasses import dataclass

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.prepare.graph.centring import CentredGraph


@dataclass(frozen=True, eq=False)
class KernelBound:
    rows: Halfspaces
    volume: float
    converged: bool  # whether the rows are the maximal set
    maximal: VerifiedSet | None  # that set, if it is within the budget of facets
    sliced: VerifiedSet | None = None  # an invariant polytope, where some states are constant


@dataclass(frozen=True, eq=False)
class GraphBound:
    rows: tuple[Halfspaces, ...]  # for each node, in the user's coordinates
    volume: float  # the mean over the nodes
    converged: bool  # whether the rows are the maximal sets
    is_whole: bool  # whether it stays clear of the window. If not, it bounds only the sets inside that.


@dataclass(frozen=True, eq=False)
class GraphResults:
    centred: CentredGraph
    first_bound: GraphBound | None = None  # the sets start from this one, so they do not depend on when the next ends
    final_bound: GraphBound | None = None

    @property
    def bound(self) -> GraphBound | None:
        return self.final_bound or self.first_bound
