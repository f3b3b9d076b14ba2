"""A model for each node of a graph. A plain problem is a graph of one node, with an edge for each mode."""

from __future__ import annotations

from dataclasses import dataclass, replace

from pwse_refine.problem.graph import Graph
from pwse_refine.problem.model import Model


@dataclass(frozen=True, eq=False)
class GraphModel:
    """Mode k of a node's model is the k-th edge that leaves it. It leads into the coordinates of that edge's end."""

    graph: Graph
    models: list[Model]

    @staticmethod
    def of_one_node(model: Model) -> GraphModel:
        return GraphModel(Graph.of_one_node(len(model.A)), [model])

    @property
    def n(self) -> int:
        return self.models[0].n

    @property
    def m(self) -> int:
        return self.models[0].m

    @property
    def is_disturbed(self) -> bool:
        """Whether anything but the input moves a centre."""
        return any(model.uncertainty.moves_centre() for model in self.models)

    def tightened(self, margin: float) -> GraphModel:
        return replace(self, models=[model.tightened(margin) for model in self.models])

    def hastened(self, step_factor: float) -> GraphModel:
        """For one node only, since a longer step must start and end in the same set."""
        (model,) = self.models
        return replace(self, models=[model.hastened(step_factor)])
