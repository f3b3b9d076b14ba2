"""The search for piecewise sets on a graph. A round has new partitions, a sweep over the nodes, and the proof.

On a large graph the sweep takes several jobs, one after another.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from pwse_refine.certify.graph import FailedNodes, check_nodes
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.errors import NoSetError, NumericalError
from pwse_refine.methods.piecewise.graph.fans import FanProblems, NodeFan, NodeFans, lifted, needs_lifting
from pwse_refine.methods.piecewise.refinement.edits import EditableFan
from pwse_refine.methods.piecewise.results import ROUND, fan_results
from pwse_refine.methods.polytope.graph_steps import GRAPH_BOUND
from pwse_refine.prepare.bounds import GraphBound
from pwse_refine.prepare.graph.centring import CentredGraph, centred_graph
from pwse_refine.prepare.graph.models import Frames, GraphProblem
from pwse_refine.problem.problem import Problem
from pwse_refine.search.block import BlockState
from pwse_refine.search.checkpoint import Checkpoint
from pwse_refine.search.jobs import Failure, Job
from pwse_refine.search.options import Options
from pwse_refine.search.strategy import Proposal, Strategy, Surroundings
from pwse_refine.sets.nodes import NodeSets
from pwse_refine.sets.piecewise import MOST_FAN_STATES

T = TypeVar("T")


@dataclass(frozen=True)
class NodeFanSchedule:
    first_size: int = 30_000  # of the first seeds, as their pieces times the cube of the states, summed over the nodes
    seeded_share: float = 0.75  # of the pieces. The rest are for rays that the duals ask for.
    seed_growth: int = 3
    growth: float = 1.2  # of the pieces, in a round that inserts rays
    sweep_gain: float = 0.01  # while a sweep gains this share, the next has the same partitions
    least_gain: float = 0.0005  # the search ends when a round of insertions gains less
    close_enough: float = 0.999  # of the upper bound
    most_proofs: int = 4  # in a round. The verifier's counterexamples are cuts for the next try.


TUNING = NodeFanSchedule()


@dataclass(frozen=True, eq=False)
class NodeFanContext:
    problem: Problem
    centred: CentredGraph
    bound: GraphBound
    solver: str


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
        return max((own.partition.pieces for own in self.fans), default=0)


@dataclass(frozen=True, eq=False)
class NodeFanRound:
    start: NodeFanReached
    change: str  # of the partitions: "seed", "refine" or "keep"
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
        found = NodeFans(posed, FanProblems(posed, solved, centred, context.bound, context.solver), self.start.fans)
        swept = self.start.swept
        if self.change == "seed" and not swept:
            found.seed(self.pieces)
        windows = found.windows(swept, has_ellipsoids=centred.gains is not None)
        nodes = [node for window in windows for node in window]
        if self.change == "refine":
            found.refine(nodes, self.pieces, TUNING.growth)
        if 0 < len(nodes) < posed.graph.count:
            _solve_until(partial(_check_part, context.problem, found, nodes), found, windows)
            return NodeFanReached(found.reached, lifted_centre, self.start.volume, swept=swept + len(nodes))
        kept = _solve_until(partial(_verified, context.problem, found), found, windows)
        volume = found.volume()
        return NodeFanReached(found.reached, lifted_centre, volume, len(windows) != 1, replace(kept, volume=volume))


def _solve_until(proof: Callable[[], T], found: NodeFans, windows: list[list[int]]) -> T:
    """A window is solved again if the proof fails at one of its edges."""
    open_ = windows
    for _ in range(TUNING.most_proofs if windows else 1):
        for nodes in open_:
            found.solve(nodes)
        try:
            return proof()
        except FailedNodes as failed:
            touched = found.cut_off(failed.by_node)
            open_ = [nodes for nodes in windows if touched.intersection(nodes)]
    raise NumericalError("no sets on the partitions could be proved")


def _verified(problem: Problem, found: NodeFans) -> VerifiedSet:
    return VerifiedSet.of(problem, NodeSets([found.exported(node) for node in range(problem.graph.count)]), 0.0, True)


def _check_part(problem: Problem, found: NodeFans, nodes: list[int]) -> None:
    """The edges that leave or enter these nodes. That only finds cuts early: the round's last job proves all."""
    graph = problem.graph
    starts = sorted({*nodes, *(start for node in nodes for start, _ in graph.arrivals[node])})
    needed = {*starts, *(end for start in starts for end in graph.successors[start])}
    check_nodes(problem, starts, {node: found.exported(node) for node in needed}, search=False)


@dataclass(frozen=True, eq=False)
class NodeFanMemory:
    pieces: int  # the budget
    reached: NodeFanReached = NodeFanReached()  # the last sets that were proved
    seeded: int = 0  # the pieces that the last seeds were allowed
    may_seed: bool = True  # whether larger seeds could differ
    may_sweep: bool = False  # whether another sweep on the same partitions should pay
    why_over: str = ""


class NodeFanSearch(Strategy):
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
        self._earlier_seconds = fan_results(block).seconds
        assert block.graph is not None
        self._states = problem.n + problem.m * needs_lifting(GraphProblem.of(problem))
        self.is_sought = self.options.seeks("piecewise") and block.graph.first_bound is not None
        if self.is_sought and self._states > MOST_FAN_STATES:
            counted = " (states and inputs)" * (self._states > problem.n)
            block.notes["piecewise"] = [
                f"No partition is refined: in {self._states} dimensions{counted} it is out of reach."
            ]
            self.is_sought = False
        if block.graph.first_bound is not None:
            self.context = NodeFanContext(problem, block.graph.centred, block.graph.first_bound, self.options.solver)
        if checkpoint.memory is None:
            checkpoint.memory = NodeFanMemory(self.options.pieces)
        elif checkpoint.memory.pieces != self.options.pieces:
            self.start_again(replace(checkpoint.memory, pieces=self.options.pieces, may_seed=True, why_over=""))
        if not self.is_sought and not fan_results(block).is_seeded:
            self._end_round()

    @classmethod
    def can_start(cls, block: BlockState, options: Options) -> bool:
        return GRAPH_BOUND.name in block.steps and block.graph is not None

    @property
    def rounds(self) -> int:
        return fan_results(self.block).rounds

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
        fewest = 3 * 2 ** (self._states - 1)
        first = TUNING.first_size // (self.block.problem.graph.count * self._states**3)
        wanted = max(fewest, first, TUNING.seed_growth * memory.seeded)
        return min(wanted, max(fewest, int(TUNING.seeded_share * memory.pieces)), memory.pieces)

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
        self.checkpoint.memory = (
            self._after_failure(memory, work, result) if result.why_not else self._after(memory, work, result)
        )
        self._end_round()
        return []

    def _after(self, memory: NodeFanMemory, work: NodeFanRound, result: NodeFanReached) -> NodeFanMemory:
        gain = np.inf if work.change == "seed" else result.volume / work.start.volume - 1
        why_over = ""
        assert self.block.graph and self.block.graph.first_bound
        if result.volume >= TUNING.close_enough * self.block.graph.first_bound.volume:
            why_over = "the piecewise set is within 0.1% of the upper bound"
        elif work.change == "refine" and gain < TUNING.least_gain:
            why_over = "no finer partition gains"
        self.block.notes["piecewise"] = []
        return replace(
            memory,
            reached=replace(result, kept=None),
            may_seed=result.most_pieces > 0.7 * work.pieces if work.change == "seed" else memory.may_seed,
            may_sweep=result.is_in_parts and gain > TUNING.sweep_gain,
            why_over=why_over,
        )

    def _after_failure(self, memory: NodeFanMemory, work: NodeFanRound, result: NodeFanReached) -> NodeFanMemory:
        """Larger seeds may still work, and earlier sets may still be refined."""
        if not memory.reached.fans:
            self.block.notes["piecewise"] = [f"No partition is refined: {result.why_not}."]
        may_seed = memory.may_seed and self._next_seed(memory) > memory.seeded
        goes_on = work.change != "refine" and (may_seed or memory.reached.fans)
        return replace(memory, may_sweep=False, why_over="" if goes_on else "no further partition could be solved")

    def _end_round(self) -> None:
        kept = self.block.sets.get("piecewise")
        row = np.array([(kept.volume if kept else 0.0, self._earlier_seconds + self.clock())], ROUND)
        fans = fan_results(self.block)
        fans.history = np.append(fans.history, row)
