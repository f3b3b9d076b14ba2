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

from pwse_refine.certify.verdict import Escape
from pwse_refine.check.errors import Rejection
from pwse_refine.check.proofs.piecewise.steps import lifted_problem
from pwse_refine.errors import NumericalError
from pwse_refine.methods.piecewise.graph.window import summed_volume_models, window_program
from pwse_refine.methods.piecewise.program.cut_program import CutOptimum, CutProgram
from pwse_refine.methods.piecewise.program.cuts import Cuts
from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.refinement.edits import Edit, EditableFan
from pwse_refine.methods.piecewise.refinement.fitting import AT_REST, measured_volume
from pwse_refine.methods.piecewise.refinement.seeds import seed_fan
from pwse_refine.methods.piecewise.tuning import GraphTuning, PiecewiseTuning
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.prepare.bounds import GraphBound
from pwse_refine.prepare.graph.centring import CentredGraph
from pwse_refine.prepare.graph.models import GraphProblem, in_model_terms, limits_of
from pwse_refine.prepare.kernel.iterates import Law, state_input_pairs
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.fan_set import FanSet

_ROUGH_TOLERANCE = 1e-4  # of the solver
_FINE_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class NodeFan:
    partition: EditableFan
    C: Array
    wanted: Array  # the directions in which its incoming edges bind, the highest dual first


def needs_lifting(posed: GraphProblem) -> bool:
    """Whether some input must serve several edges, tied limits, or a disturbance that it does not see."""
    return bool(posed.m) and any(
        plant.needs_lifting or (plant.uncertainty.varies and not plant.measured) for plant in posed.plants
    )


def lifted(posed: GraphProblem) -> GraphProblem:
    """The state is (x, u) at every node: see `lifted_problem`."""
    return GraphProblem(posed.graph, [lifted_problem(problem) for problem in posed.problems])


class FanProblems(dict[int, FanProblem]):
    """By node. Each is made when it is first needed. `solved`, which was centred, is `posed` or its lifting."""

    def __init__(
        self,
        posed: GraphProblem,
        solved: GraphProblem,
        centred: CentredGraph,
        bound: GraphBound,
        solver: str,
        tuning: PiecewiseTuning,
    ) -> None:
        self._posed = posed
        self._is_lifted = solved is not posed
        self._models = solved.models(centred.frames)
        self._centred = centred
        self._bound = bound.rows
        self._solver = solver
        self.tuning = tuning

    def __missing__(self, node: int) -> FanProblem:
        posed = self._posed
        n = posed.n
        model = self._models[node]
        bound = self._bound[node]
        rows = shown = Halfspaces(bound.H @ model.W[:n, :n], bound.h - bound.H @ model.center[:n]).normalised()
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
        self[node] = FanProblem(posed.problems[node], model, *settings, kernel, frame, None, tuning=self.tuning)
        return self[node]


class NodeFans:
    """The sets of all nodes, while one job changes them."""

    def __init__(self, posed: GraphProblem, problems: FanProblems, start: tuple[NodeFan, ...]) -> None:
        self._graph = posed.graph
        self._problems = problems
        self.tuning = problems.tuning.graph
        self._partitions = [node.partition for node in start]
        self._sets = [FanSet(node.partition, node.C) for node in start]
        self._guesses = self._sets.copy()  # of the next solution, on any fan
        self._wanted = [node.wanted for node in start]
        # By start and mode: the cuts that bound in the last solve, and the verifier's counterexamples since.
        self._cuts: dict[tuple[int, int], Array] = {}

    @property
    def reached(self) -> tuple[NodeFan, ...]:
        pairs = zip(self._sets, self._wanted, strict=True)
        return tuple(
            NodeFan(fan_set.fan, fan_set.C, wanted) for fan_set, wanted in pairs if isinstance(fan_set.fan, EditableFan)
        )

    def seed(self, pieces: int) -> None:
        """Begin again from the unit balls, on partitions from the upper bounds."""
        problems = (self._problems[node] for node in range(self._graph.count))
        tries = [seed_fan(problem, problem.kernel, pieces, by_volume=True) for problem in problems]
        if not all(tries):
            raise NumericalError(f"no partition of {pieces} pieces could be made")
        seeds = list(filter(None, tries))
        self._partitions = [seed.partition for seed in seeds]
        self._guesses = [seed.polytope for seed in seeds]
        self._sets = [FanSet.ball(fan) for fan in self._partitions]
        self._wanted = [np.zeros((0, fan.n)) for fan in self._partitions]

    def refine(self, nodes: list[int], pieces: int) -> None:
        """Insert rays where the edges bind. A finer partition still holds the set so far."""
        for node in nodes:
            fan = self._partitions[node]
            wanted = self._wanted[node]
            wanted = wanted[(wanted @ fan.rays.T).max(axis=1, initial=-1) < 1 - 1e-5]
            most = min(pieces, int(self.tuning.growth * fan.pieces) + self.tuning.extra_pieces)
            self._partitions[node] = fan.edited(map(Edit.insert, _spread_out(wanted, fan)), self._problems[node], most)

    def windows(self, first: int, has_ellipsoids: bool) -> list[list[int]]:
        """For one job, the nodes that are solved together. They follow the `first` nodes of a sweep."""
        order = self._graph.backwards[first:]
        sizes = np.array([len(self._partitions[node].cells) * self._partitions[node].n ** 3 for node in order])
        if not has_ellipsoids:
            if sizes.sum() > self.tuning.largest_without_ellipsoids:
                raise NumericalError("with no ellipsoids to start from, the graph is too large to solve at once")
            return [order]
        parts = defaultdict(list)
        for node, before in zip(order, sizes.cumsum() - sizes, strict=True):
            if before < self.tuning.job:
                parts[before // self.tuning.window].append(node)
        return list(parts.values())

    def solve(self, nodes: list[int]) -> None:
        """If that fails, their sets stay as they are."""
        with suppress(NumericalError, np.linalg.LinAlgError):
            fans = {node: self._partitions[node] for node in nodes}
            program = window_program(self._graph, self._problems, self._sets, fans)
            optimum = self._settle(program)
            self._sets = _updated(self._sets, optimum.sets)
            self._guesses = _updated(self._guesses, optimum.sets)
            for node in nodes:
                self._wanted[node] = _binding(program, optimum, node, self.tuning)
            tight = program.cuts[program.excess(self._sets) > -self.tuning.kept_cuts]
            for index, edge in enumerate(program.edges):
                self._cuts[edge.start, edge.mode] = tight.Y[tight.mode == index]

    def _settle(self, program: CutProgram) -> CutOptimum:
        """Solves and cuts alternate until no violated direction is left."""
        near = _updated(self._sets, {node: self._guesses[node] for node in program.shapes})
        program.start(near)
        earlier = [
            Cuts.at(self._cuts[edge.start, edge.mode], index, self._sets[edge.end])
            for index, edge in enumerate(program.edges)
            if (edge.start, edge.mode) in self._cuts
        ]
        program.impose(*earlier)
        objective = summed_volume_models(program, near)
        fan_problem = self._problems[program.edges[0].start]
        # Until the set is nearly invariant, a loose solve and the edges of the fans will do.
        is_rough = len(earlier) < len(program.edges)
        for count in range(fan_problem.tuning.solving.most_solves):
            optimum = program.optimum(*objective, tolerance=_ROUGH_TOLERANCE if is_rough else _FINE_TOLERANCE)
            sets = _updated(self._sets, optimum.sets)
            most_rays = 2 if is_rough else fan_problem.model.n
            excess = max(program.cut_at_peaks(sets, size, thorough=True) for size in range(1, most_rays + 1))
            has_moved = abs(optimum.objective / len(program.shapes) - AT_REST) > self.tuning.moved
            if count < self.tuning.most_refits and has_moved:
                objective = summed_volume_models(program, sets)
            elif is_rough:
                is_rough = excess > self.tuning.rough_excess
            elif excess < -self.tuning.settled_slack * fan_problem.margin:
                return optimum
        raise NumericalError("the cuts did not converge")

    def cut_off(self, rejections: dict[int, Rejection]) -> set[int]:
        """The verifier's counterexamples become cuts. Returns the nodes at either end of their edges."""
        touched = set(rejections)
        for node, escape in rejections.items():
            if isinstance(escape, Escape):
                end = self._graph.successors[node][escape.mode]
                touched.add(end)
                more = self._problems[end].model_directions(escape.directions)
                known = self._cuts.get((node, escape.mode), more[:0])
                self._cuts[node, escape.mode] = np.vstack([known, more])
        return touched

    def exported(self, node: int) -> ConvexSet:
        return self._problems[node].exported(self._sets[node])

    def volume(self) -> float:
        """The mean over the nodes."""
        count = len(self._sets)
        return float(np.mean([measured_volume(self._problems[node], self._sets[node], count) for node in range(count)]))


def _updated(sets: list[FanSet], changed: dict[int, FanSet]) -> list[FanSet]:
    return [changed.get(node, fan_set) for node, fan_set in enumerate(sets)]


def _binding(program: CutProgram, optimum: CutOptimum, node: int, tuning: GraphTuning) -> Array:
    """Where this node's support function meets a cut with a dual: at y as an end, and at `A'y` as a start."""
    cuts = optimum.cuts
    arrives = np.array([edge.end == node for edge in program.edges])[cuts.mode]
    leaves = np.array([edge.start == node for edge in program.edges])[cuts.mode]
    Y = np.vstack([cuts.Y[arrives], program.images(cuts[leaves])])
    sizes = np.linalg.norm(Y, axis=1)
    duals = np.r_[optimum.cut_duals[arrives], optimum.cut_duals[leaves]] * sizes**2
    binds = (sizes > 1e-9) & (duals > tuning.least_dual * duals.max(initial=0))
    order = np.argsort(-duals[binds], kind="stable")
    return unit(Y[binds][order[: tuning.most_wanted]])


def _spread_out(wanted: Array, fan: EditableFan) -> Array:
    """The first in each cell."""
    if not len(wanted):
        return wanted
    firsts = np.unique(fan.locate(wanted)[0], return_index=True)[1]
    return np.asarray(wanted[np.sort(firsts)])
