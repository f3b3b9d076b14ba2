"""The search for piecewise sets on a graph. A round has new partitions, a sweep over the nodes, and the proof.

On a large graph the sweep takes several jobs, one after another.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, TypeVar

import numpy as np

from pwse_refine.certify.graph import FailedNodes, check_nodes
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.errors import NoSetError, NumericalError
from pwse_refine.methods.piecewise.graph.fans import FanProblems, NodeFan, NodeFans, lifted, needs_lifting
from pwse_refine.methods.piecewise.refinement.edits import EditableFan
from pwse_refine.methods.piecewise.rounds import PiecewiseSearch
from pwse_refine.methods.piecewise.tuning import PiecewiseTuning
from pwse_refine.methods.polytope.graph_steps import GRAPH_BOUND
from pwse_refine.prepare.bounds import GraphBound
from pwse_refine.prepare.graph.centring import CentredGraph, centred_graph
from pwse_refine.prepare.graph.models import Frames, GraphProblem
from pwse_refine.problem.problem import Problem
from pwse_refine.search.block import BlockState
from pwse_refine.search.checkpoint import Checkpoint
from pwse_refine.search.jobs import Failure, Job
from pwse_refine.search.options import Options
from pwse_refine.search.strategy import Proposal, Surroundings
from pwse_refine.sets.nodes import NodeSets
from pwse_refine.sets.piecewise import MOST_FAN_STATES

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class NodeFanContext:
    problem: Problem
    centred: CentredGraph
    bound: GraphBound
    solver: str
    tuning: PiecewiseTuning


@dataclass(frozen=True, eq=False)
class NodeFanReached:
    fans: tuple[NodeFan, ...] = ()
    centred: CentredGraph | None = None  # of the lifted problem, if there is one
    volume: float = 0.0
    is_in_parts: bool = False  # whether the nodes were solved some at a time
    kept: VerifiedSet | None = None
    why_not: str = ""  # if it has no sets
    swept: int = 0  # while a round is unfinished, the nodes that it has solved

    @property
    def most_pieces(self) -> int:
        return max((fan.partition.pieces for fan in self.fans), default=0)


@dataclass(frozen=True, eq=False)
class NodeFanRound:
    start: NodeFanReached
    change: Literal["seed", "refine", "keep"]  # of the partitions
    pieces: int

    def __call__(self, context: NodeFanContext) -> NodeFanReached:
        try:
            return self._run(context)
        except (NumericalError, NoSetError) as error:
            return NodeFanReached(why_not=str(error).removeprefix("state: "))

    def _run(self, context: NodeFanContext) -> NodeFanReached:
        posed = solved = GraphProblem.of(context.problem)
        lifted_centre = None
        if needs_lifting(posed):
            solved = lifted(posed)
            lifted_centre = self.start.centred or centred_graph(solved)
        centred = lifted_centre or context.centred
        problems = FanProblems(posed, solved, centred, context.bound, context.solver, context.tuning)
        fans = NodeFans(posed, problems, self.start.fans)
        swept = self.start.swept
        if self.change == "seed" and not swept:
            fans.seed(self.pieces)
        windows = fans.windows(swept, has_ellipsoids=centred.gains is not None)
        nodes = [node for window in windows for node in window]
        if self.change == "refine":
            fans.refine(nodes, self.pieces)
        if 0 < len(nodes) < posed.graph.count:
            _solve_until(partial(_check_part, context.problem, fans, nodes), fans, windows)
            return NodeFanReached(fans.reached, lifted_centre, self.start.volume, swept=swept + len(nodes))
        kept = _solve_until(partial(_verified, context.problem, fans), fans, windows)
        volume = fans.volume()
        return NodeFanReached(fans.reached, lifted_centre, volume, len(windows) != 1, replace(kept, volume=volume))


def _solve_until(proof: Callable[[], T], fans: NodeFans, windows: list[list[int]]) -> T:
    """A window is solved again if the proof fails at one of its edges."""
    unproved = windows
    for _ in range(fans.tuning.most_proofs if windows else 1):
        for nodes in unproved:
            fans.solve(nodes)
        try:
            return proof()
        except FailedNodes as failed:
            touched = fans.cut_off(failed.by_node)
            unproved = [nodes for nodes in windows if touched.intersection(nodes)]
    raise NumericalError("no sets on the partitions could be proved")


def _verified(problem: Problem, fans: NodeFans) -> VerifiedSet:
    return VerifiedSet.of(problem, NodeSets([fans.exported(node) for node in range(problem.graph.count)]), 0.0, True)


def _check_part(problem: Problem, fans: NodeFans, nodes: list[int]) -> None:
    """The edges that leave or enter these nodes. That only finds cuts early: the round's last job proves all."""
    graph = problem.graph
    starts = sorted({*nodes, *(start for node in nodes for start, _ in graph.arrivals[node])})
    needed = {*starts, *(end for start in starts for end in graph.successors[start])}
    check_nodes(problem, starts, {node: fans.exported(node) for node in needed})


@dataclass(frozen=True, eq=False)
class NodeFanMemory:
    pieces: int  # the budget
    reached: NodeFanReached = NodeFanReached()  # the last sets that were proved
    seeded: int = 0  # the pieces that the last seeds were allowed
    may_seed: bool = True  # whether larger seeds could differ
    may_sweep: bool = False  # whether another sweep on the same partitions should pay
    why_over: str = ""


class NodeFanSearch(PiecewiseSearch):
    stored_types = {
        "memory": NodeFanMemory,
        "round": NodeFanRound,
        "reached": NodeFanReached,
        "node fan": NodeFan,
        "editable fan": EditableFan,
        "centred": CentredGraph,
        "frames": Frames,
    }

    def __init__(self, block: BlockState, checkpoint: Checkpoint, surroundings: Surroundings) -> None:
        super().__init__(block, checkpoint, surroundings)
        problem = block.problem
        assert block.graph is not None
        is_lifted = needs_lifting(GraphProblem.of(problem))
        self._states = problem.n + problem.m if is_lifted else problem.n
        self.is_sought = self.options.seeks("piecewise") and block.graph.first_bound is not None
        if self.is_sought and self._states > MOST_FAN_STATES:
            counted = " (states and inputs)" if is_lifted else ""
            block.notes["piecewise"] = [
                f"No partition is refined: in {self._states} dimensions{counted} it is out of reach."
            ]
            self.is_sought = False
        if block.graph.first_bound is not None:
            self.context = NodeFanContext(
                problem, block.graph.centred, block.graph.first_bound, self.options.solver, self.tuning
            )
        if checkpoint.memory is None:
            checkpoint.memory = NodeFanMemory(self.options.pieces)
        elif checkpoint.memory.pieces != self.options.pieces:
            self.start_again(replace(checkpoint.memory, pieces=self.options.pieces, may_seed=True, why_over=""))
        if not self.is_sought and not self.fans.is_seeded:
            self.log_round()

    @classmethod
    def can_start(cls, block: BlockState, options: Options) -> bool:
        return GRAPH_BOUND.name in block.steps and block.graph is not None

    @property
    def finished(self) -> str | None:
        return self.checkpoint.memory.why_over or None

    def propose(self) -> Sequence[Proposal]:
        if self.open_work:
            return []
        memory: NodeFanMemory = self.checkpoint.memory
        if memory.may_sweep:
            return [Proposal(NodeFanRound(memory.reached, "keep", memory.pieces))]
        if memory.may_seed and (pieces := self._next_seed(memory)) > memory.seeded:
            return [Proposal(NodeFanRound(replace(memory.reached, fans=()), "seed", pieces))]
        return [Proposal(NodeFanRound(memory.reached, "refine", memory.pieces))]

    def _next_seed(self, memory: NodeFanMemory) -> int:
        tuning = self.tuning.graph
        fewest = tuning.fewest_pieces * 2 ** (self._states - 1)
        first = tuning.first_size // (self.block.problem.graph.count * self._states**3)
        wanted = max(fewest, first, tuning.seed_growth * memory.seeded)
        return min(wanted, max(fewest, int(tuning.seeded_share * memory.pieces)), memory.pieces)

    def job(self, work: NodeFanRound) -> Job:
        return work

    def observe(self, work: NodeFanRound, result: NodeFanReached | Failure) -> Sequence[Proposal]:
        if isinstance(result, NodeFanReached) and result.swept:
            return [Proposal(replace(work, start=result))]
        memory: NodeFanMemory = self.checkpoint.memory
        memory = replace(memory, seeded=work.pieces if work.change == "seed" else memory.seeded)
        if isinstance(result, Failure):
            result = NodeFanReached(why_not=result.reason)
        self.block.offer("piecewise", result.kept)
        if result.why_not:
            self.checkpoint.memory = self._after_failure(memory, work, result)
        else:
            self.checkpoint.memory = self._after(memory, work, result)
        self.log_round()
        return []

    def _after(self, memory: NodeFanMemory, work: NodeFanRound, result: NodeFanReached) -> NodeFanMemory:
        tuning = self.tuning.graph
        gain = np.inf if work.change == "seed" else result.volume / work.start.volume - 1
        why_over = ""
        assert self.block.graph and self.block.graph.first_bound
        if result.volume >= self.tuning.close_enough * self.block.graph.first_bound.volume:
            why_over = self.why_close_enough
        elif work.change == "refine" and gain < tuning.least_gain:
            why_over = "no finer partition gains"
        self.block.notes["piecewise"] = []
        return replace(
            memory,
            reached=replace(result, kept=None),
            may_seed=result.most_pieces > tuning.filled_share * work.pieces
            if work.change == "seed"
            else memory.may_seed,
            may_sweep=result.is_in_parts and gain > tuning.sweep_gain,
            why_over=why_over,
        )

    def _after_failure(self, memory: NodeFanMemory, work: NodeFanRound, result: NodeFanReached) -> NodeFanMemory:
        """Larger seeds may still work, and earlier sets may still be refined."""
        if not memory.reached.fans:
            self.block.notes["piecewise"] = [f"No partition is refined: {result.why_not}."]
        may_seed = memory.may_seed and self._next_seed(memory) > memory.seeded
        goes_on = work.change != "refine" and (may_seed or memory.reached.fans)
        return replace(memory, may_sweep=False, why_over="" if goes_on else "no further partition could be solved")
