"""A piecewise set for each node, on a partition of its own.

Partitions are seeded from the facets of each node's upper bound, and refined where the duals of the edges are large.
A small graph is solved as a whole. A large one is solved some nodes at a time, in sweeps that start from the
ellipsoids. So the work grows only in proportion to the nodes.
"""

from __future__ import annotations

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pwse_refine.certify.proof.piecewise import lifted_problem
from pwse_refine.certify.verdict import Escape, Rejection
from pwse_refine.errors import NumericalError
from pwse_refine.methods.piecewise.graph.fan_program import GraphFanProgram
from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.refinement.edits import Edit, EditableFan
from pwse_refine.methods.piecewise.refinement.fitting import AT_REST, MOST_SOLVES
from pwse_refine.methods.piecewise.refinement.seeds import seed_fan
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.numerics.geometry.sphere import radial_volume
from pwse_refine.prepare.bounds import GraphBound
from pwse_refine.prepare.graph.centring import CentredGraph
from pwse_refine.prepare.graph.models import GraphProblem, in_model_terms, limits_of
from pwse_refine.prepare.kernel.iterates import Law, state_input_pairs
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.fan_set import FanSet


@dataclass(frozen=True)
class NodeFanTuning:
    """The size of a program is its cells times the cube of the states."""

    window: int = 40_000  # a larger graph is solved in parts of this size
    job: int = 200_000  # the size of the parts that one job solves
    largest_without_ellipsoids: int = 300_000  # with no sets to start from, it must be solved at once
    kept_cuts: float = 0.003  # those that are this near to binding start the next solve
    rough_excess: float = 0.02
    most_refits: int = 6  # of the volume's model, in one program
    moved: float = 0.01  # a change of that model's value above which it is fitted again


TUNING = NodeFanTuning()


@dataclass(frozen=True, eq=False)
class NodeFan:
    partition: EditableFan
    C: Array
    wanted: Array  # the directions in which its incoming edges bind, the highest dual first


def needs_lifting(posed: GraphProblem) -> bool:
    """Whether some input must serve several edges, tied limits, or a disturbance that it does not see."""
    return bool(posed.m) and any(
        own.needs_lifting or (own.uncertainty.varies and not own.measured) for own in posed.plants
    )


def lifted(posed: GraphProblem) -> GraphProblem:
    """The state is (x, u) at every node: see `lifted_problem`."""
    return GraphProblem(posed.graph, [lifted_problem(own) for own in posed.problems])


class FanProblems(dict[int, FanProblem]):
    """By node. Each is made when it is first needed. `solved`, which was centred, is `posed` or its lifting."""

    def __init__(
        self, posed: GraphProblem, solved: GraphProblem, centred: CentredGraph, bound: GraphBound, solver: str
    ) -> None:
        self._posed = posed
        self._is_lifted = solved is not posed
        self._models = solved.models(centred.frames)
        self._centred = centred
        self._bound = bound.rows
        self._solver = solver

    def __missing__(self, node: int) -> FanProblem:
        posed = self._posed
        n = posed.n
        model = self._models[node]
        own = self._bound[node]
        rows = shown = Halfspaces(own.H @ model.W[:n, :n], own.h - own.H @ model.center[:n]).normalised()
        if self._is_lifted:
            plant = posed.plants[node]
            ends = [self._bound[end] for end in posed.graph.successors[node]]
            pairs = state_input_pairs(plant, list(range(len(ends))), ends, Law.unrestricted(plant))
            rows = in_model_terms(model, pairs) & limits_of(model)
        if min(rows.h.min(), shown.h.min()) < 1e-6:
            raise NumericalError(f"the centre of node {node} is not inside its upper bound")
        kernel = rows.around(np.zeros(model.n))
        frame = polytopes.frame_of(shown.around(np.zeros(n)))
        settings = self._centred.symmetric, self._centred.margin, self._solver
        self[node] = FanProblem(posed.problems[node], model, *settings, kernel, frame, None)
        return self[node]


class NodeFans:
    """The sets of all nodes, while one job changes them."""

    def __init__(self, posed: GraphProblem, problems: FanProblems, start: tuple[NodeFan, ...]) -> None:
        self._graph = posed.graph
        self._problems = problems
        self._partitions = [own.partition for own in start]
        self._sets = [FanSet(own.partition, own.C) for own in start]
        self._guesses = self._sets.copy()  # of the next solution, on any fan
        self._wanted = [own.wanted for own in start]
        # By start and mode: the cuts that bound in the last solve, and the verifier's counterexamples since.
        self._cuts: dict[tuple[int, int], Array] = {}

    @property
    def reached(self) -> tuple[NodeFan, ...]:
        found = zip(self._sets, self._wanted, strict=True)
        return tuple(NodeFan(own.fan, own.C, wanted) for own, wanted in found if isinstance(own.fan, EditableFan))

    def seed(self, pieces: int) -> None:
        """Begin again from the unit balls, on partitions from the upper bounds."""
        problems = (self._problems[node] for node in range(self._graph.count))
        seeds = [seed_fan(own, own.kernel, pieces, by_volume=True) for own in problems]
        if not all(seeds):
            raise NumericalError(f"no partition of {pieces} pieces could be made")
        self._partitions = [own.partition for own in seeds if own]
        self._guesses = [FanSet.polytope(own.partition, own.heights) for own in seeds if own]
        self._sets = [FanSet.ball(own) for own in self._partitions]
        self._wanted = [np.zeros((0, own.n)) for own in self._partitions]

    def refine(self, nodes: list[int], pieces: int, growth: float) -> None:
        """Insert rays where the edges bind. A finer partition still holds the set so far."""
        for node in nodes:
            fan = self._partitions[node]
            wanted = self._wanted[node]
            wanted = wanted[(wanted @ fan.rays.T).max(axis=1, initial=-1) < 1 - 1e-5]
            most = min(pieces, int(growth * fan.pieces) + 4)
            self._partitions[node] = fan.edited(map(Edit.insert, _spread_out(wanted, fan)), self._problems[node], most)

    def windows(self, first: int, has_ellipsoids: bool) -> list[list[int]]:
        """For one job, the nodes that are solved together. They follow the `first` nodes of a sweep."""
        order = self._graph.backwards[first:]
        sizes = np.array([len(self._partitions[node].cells) * self._partitions[node].n ** 3 for node in order])
        if not has_ellipsoids:
            if sizes.sum() > TUNING.largest_without_ellipsoids:
                raise NumericalError("with no ellipsoids to start from, the graph is too large to solve at once")
            return [order]
        parts = defaultdict(list)
        for node, before in zip(order, sizes.cumsum() - sizes, strict=True):
            if before < TUNING.job:
                parts[before // TUNING.window].append(node)
        return list(parts.values())

    def solve(self, nodes: list[int]) -> None:
        """If that fails, their sets stay as they are."""
        with suppress(NumericalError, np.linalg.LinAlgError):
            program = GraphFanProgram(self._graph, self._problems, self._sets, {k: self._partitions[k] for k in nodes})
            self._settle(program, nodes)
            for node in nodes:
                self._sets[node] = self._guesses[node] = program.sets[node]
                self._wanted[node] = _binding(program, node)
            for edge in program.edges:
                excess = edge.separation.excess(program.sets[edge.end], edge.Y, program.sets[edge.start])
                self._cuts[edge.start, edge.mode] = edge.Y[excess > -TUNING.kept_cuts]

    def _settle(self, program: GraphFanProgram, nodes: list[int]) -> None:
        """Solves and cuts alternate until no violated direction is left."""
        near = {node: self._guesses[node] for node in nodes}
        program.start(near)
        for edge in program.edges:
            if (edge.start, edge.mode) in self._cuts:
                edge.impose(self._cuts[edge.start, edge.mode], self._sets[edge.end])
        program.aim(near)
        some = self._problems[nodes[0]]
        # Until the set is nearly invariant, a loose solve and the edges of the fans will do.
        is_rough = any((edge.start, edge.mode) not in self._cuts for edge in program.edges)
        for count in range(MOST_SOLVES):
            value = program.solve(1e-4 if is_rough else 1e-7)
            excess = program.tighten(2 if is_rough else some.model.n)
            if count < TUNING.most_refits and abs(value - AT_REST) > TUNING.moved:
                program.aim(program.sets)
            elif is_rough:
                is_rough = excess > TUNING.rough_excess
            elif excess < -some.margin / 8:
                return
        raise NumericalError("the cuts did not converge")

    def cut_off(self, rejections: dict[int, Rejection]) -> set[int]:
        """The verifier's counterexamples become cuts. Returns the nodes at either end of their edges."""
        touched = set(rejections)
        for node, escape in rejections.items():
            if isinstance(escape, Escape):
                end = self._graph.successors[node][escape.mode]
                touched.add(end)
                W = self._problems[end].model.W
                more = np.pad(escape.directions, ((0, 0), (0, len(W) - escape.directions.shape[1]))) @ W
                known = self._cuts.get((node, escape.mode), more[:0])
                self._cuts[node, escape.mode] = np.vstack([known, unit(more)])
        return touched

    def exported(self, node: int) -> ConvexSet:
        return self._problems[node].exported(self._sets[node])

    def volume(self) -> float:
        """The mean over the nodes. Their errors average out, so each gets fewer directions."""
        n = self._problems[0].states
        count = 2 ** max(10, min(16, 7 + 2 * max(n, 3)) - int(np.log2(len(self._sets))))
        volumes = [
            radial_volume(own.shadow(n).gauge, self._problems[k].frame, count, seed=2) * self._problems[k].unit_volume
            for k, own in enumerate(self._sets)
        ]
        return float(np.mean(volumes))


def _binding(program: GraphFanProgram, node: int) -> Array:
    """Where this node's support function meets a cut with a dual: at y as an end, and at `A'y` as a start."""
    found = [np.zeros((0, program.sets[node].fan.n + 1))]
    for edge in program.edges:
        Y = edge.Y[: len(edge.duals)]
        for place, directions in ((edge.end, Y), (edge.start, Y @ edge.separation.A)):
            sizes = np.linalg.norm(directions, axis=1)
            if place == node:
                found.append(np.c_[unit(directions), edge.duals * sizes**2][sizes > 1e-9])
    rows = np.vstack(found)
    rows = rows[rows[:, -1] > 1e-4 * rows[:, -1].max(initial=0)]
    return np.asarray(rows[np.argsort(-rows[:, -1], kind="stable")[:200], :-1])


def _spread_out(wanted: Array, fan: EditableFan) -> Array:
    """The first in each cell."""
    return (
        np.asarray(wanted[np.sort(np.unique(fan.locate(wanted)[0], return_index=True)[1])]) if len(wanted) else wanted
    )
