"""What every way to polytopes starts from, and what it gives. A plain problem has one node."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pwse_refine.numerics.geometry import polytopes
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.prepare.centring import Centred, rounding
from pwse_refine.prepare.graph.centring import CentredGraph
from pwse_refine.prepare.graph.models import GraphProblem, limits_of
from pwse_refine.prepare.graph_model import GraphModel
from pwse_refine.prepare.kernel.iterates import Law
from pwse_refine.problem.model import Model
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.step_factor import relative_step

LEAST_MARGIN = 2e-7
_FEWEST_DIRECTIONS = 2**11  # for the volume at one node
_ROUGH_DIRECTIONS = 2**13  # to rank polytopes in few states
_DIRECTIONS = 2**16


def polytope_margin(centred: Centred) -> float:
    """By how much polytopes are made to contract, so that they can be proved. Zero where nothing can contract."""
    return LEAST_MARGIN + rounding(centred.model) if centred.resting and centred.margin else 0.0


@dataclass(frozen=True, eq=False)
class PolytopeProblem:
    problem: Problem  # what the polytopes are verified for
    plant: GraphModel
    limits: list[Halfspaces]  # for each node. They are bounded.
    symmetric: bool
    margin: float  # see `polytope_margin`
    step: float  # how far the plant moves a state of unit size

    @staticmethod
    def of(problem: Problem, centred: Centred) -> PolytopeProblem:
        plant = GraphModel.of_one_node(centred.model)
        margin = polytope_margin(centred)
        step = relative_step(centred.model.tightened(margin))
        return PolytopeProblem(problem, plant, [centred.limits], centred.symmetric, margin, step)

    @staticmethod
    def on_graph(problem: Problem, centred: CentredGraph) -> PolytopeProblem:
        at_nodes = GraphProblem.of(problem)
        plant = at_nodes.graph_model(centred.frames)
        limits = [limits_of(model) for model in plant.models]
        margin = 2 * LEAST_MARGIN + max(map(rounding, plant.models))
        step = at_nodes.relative_step(centred.frames)
        return PolytopeProblem(problem, plant, limits, centred.symmetric, margin, step)

    @property
    def model(self) -> Model:
        """For the ways that need a single node."""
        (model,) = self.plant.models
        return model

    @property
    def has_few_states(self) -> bool:
        """Whether vertices can be listed."""
        return self.plant.n <= polytopes.MOST_HULL_STATES

    def tightened(self, margin: float) -> PolytopeProblem:
        """Its invariant sets contract by the margin, and stay that share off every limit."""
        limits = [Halfspaces(rows.H, rows.h * (1 - margin)) for rows in self.limits]
        return replace(self, plant=self.plant.tightened(margin), limits=limits)


@dataclass(frozen=True, eq=False)
class InvariantPolytopes:
    """At each node, inputs of the form `laws[node]` steer all of `rows[node]` into the next node's polytope."""

    rows: list[Halfspaces]
    laws: list[Law]
    volume: float  # a rough one, to rank them by
    target: Halfspaces | None = None  # with one node: a polytope inside it, which the next state reaches

    @staticmethod
    def of(plant: GraphModel, rows: list[Halfspaces], laws: list[Law] | None = None) -> InvariantPolytopes:
        """With no volume. By default, any admissible inputs will do."""
        return InvariantPolytopes(rows, laws or [Law.unrestricted(model) for model in plant.models], volume=0.0)

    @staticmethod
    def measured(
        plant: GraphModel, rows: list[Halfspaces], laws: list[Law] | None = None, target: Halfspaces | None = None
    ) -> InvariantPolytopes:
        directions = _ROUGH_DIRECTIONS if plant.n <= polytopes.MOST_HULL_STATES else _DIRECTIONS
        volume = mean_volume(plant, rows, directions)
        return replace(InvariantPolytopes.of(plant, rows, laws), volume=volume, target=target)

    @property
    def facets(self) -> int:
        """The most at any node."""
        return max(map(len, self.rows))


def mean_volume(plant: GraphModel, rows: list[Halfspaces], directions: int | None = None) -> float:
    """In the user's units. The errors of many nodes average out, so these share the directions."""
    if len(rows) > 1:
        directions = max(_FEWEST_DIRECTIONS, (directions or _DIRECTIONS) >> int(np.log2(len(rows))))
    volumes = [polytopes.volume(polytope.around(polytope.inner_point()), directions) for polytope in rows]
    return float(np.dot(volumes, [model.unit_volume for model in plant.models]) / len(rows))
