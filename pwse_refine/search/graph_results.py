"""What the steps on a graph have found, beside the sets. It is stored in a permanent schema."""

from __future__ import annotations

from dataclasses import dataclass

from pwse_refine.methods.polytope.on_graph import GraphBound
from pwse_refine.prepare.graph.centring import CentredGraph


@dataclass(frozen=True, eq=False)
class GraphResults:
    centred: CentredGraph
    first_bound: GraphBound | None = None  # the sets start from this one, so they do not depend on when the next ends
    final_bound: GraphBound | None = None

    @property
    def bound(self) -> GraphBound | None:
        return self.final_bound or self.first_bound
