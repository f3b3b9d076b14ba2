"""The search for hulls on a graph. A round is one job: some sweeps over the nodes, and then the proof."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pwse_refine.certify.verified import VerifiedSet, verified_nodes
from pwse_refine.methods.hull.chains import Chains
from pwse_refine.methods.hull.on_graph import NodeHull, NodeHulls, NodeProblem, node_problems
from pwse_refine.methods.hull.problem import obstacle
from pwse_refine.methods.hull.results import HullResults, log_round, volumes_by_round
from pwse_refine.methods.hull.strategy import STOPPED_GROWING
from pwse_refine.methods.hull.tuning import HullTuning
from pwse_refine.methods.polytope.graph_steps import GRAPH_BOUND
from pwse_refine.prepare.graph.centring import CentredGraph
from pwse_refine.prepare.graph.models import GraphProblem
from pwse_refine.problem.problem import Problem
from pwse_refine.search.block import BlockState
from pwse_refine.search.checkpoint import Checkpoint
from pwse_refine.search.jobs import Failure, Job
from pwse_refine.search.options import Options
from pwse_refine.search.strategy import Proposal, Strategy, Surroundings


@dataclass(frozen=True, eq=False)
class NodeHullContext:
    problem: Problem
    centred: CentredGraph
    tuning: HullTuning

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """What can be worked out again does not travel."""
        return NodeHullContext, (self.problem, self.centred, self.tuning)

    @cached_property
    def posed(self) -> GraphProblem:
        return GraphProblem.of(self.problem)

    @cached_property
    def problems(self) -> list[NodeProblem]:
        return node_problems(self.posed, self.centred, self.tuning)


@dataclass(frozen=True, eq=False)
class NodeHullReached:
    hulls: tuple[NodeHull, ...] = ()
    kept: VerifiedSet | None = None
    why_not: str = ""  # if no hull can be grown


@dataclass(frozen=True, eq=False)
class NodeHullRound:
    start: tuple[NodeHull, ...]
    added: int
    ellipsoids: int
    seed: tuple[int, ...]

    def __call__(self, context: NodeHullContext) -> NodeHullReached:
        if why := next(filter(None, map(obstacle, context.problems)), None):
            return NodeHullReached(why_not=why)
        hulls = NodeHulls(context.posed, context.problems, self.start)
        rng = np.random.default_rng(self.seed)
        for _ in range(max(1, context.tuning.graph.nodes_in_a_round // context.posed.graph.count)):
            hulls.sweep(self.added, self.ellipsoids, rng)
        volume, error = hulls.volume()
        kept = verified_nodes(context.problem, hulls.exported(), volume)
        return NodeHullReached(hulls.reached, kept and replace(kept, volume_error=error))


@dataclass(frozen=True, eq=False)
class NodeHullMemory:
    ellipsoids: int  # the budget
    first_round: int  # with that budget
    hulls: tuple[NodeHull, ...] = ()  # the last ones that were proved
    is_over: bool = False


class NodeHullSearch(Strategy):
    stored_types = {
        "memory": NodeHullMemory,
        "round": NodeHullRound,
        "reached": NodeHullReached,
        "hull": NodeHull,
        "chains": Chains,
    }

    def __init__(self, block: BlockState, checkpoint: Checkpoint, surroundings: Surroundings) -> None:
        super().__init__(block, checkpoint, surroundings)
        assert block.graph is not None
        tuning: HullTuning = surroundings.tuning or HullTuning()
        self._tuning = tuning.graph
        self.context = NodeHullContext(block.problem, block.graph.centred, tuning)
        has_converged = block.graph.first_bound is not None and block.graph.first_bound.converged
        may_win = block.problem.n >= tuning.fewest_states and not has_converged
        self.is_sought = self.options.seeks("hull") and (may_win or self.options.sets is not None)
        before: NodeHullMemory | None = checkpoint.memory
        if before is None or before.ellipsoids != self.options.ellipsoids:
            self.start_again(NodeHullMemory(self.options.ellipsoids, self.rounds + 1, before.hulls if before else ()))

    @classmethod
    def can_start(cls, block: BlockState, options: Options) -> bool:
        return GRAPH_BOUND.name in block.steps and block.graph is not None

    @property
    def rounds(self) -> int:
        return len(volumes_by_round(self.block)) - 1

    @property
    def finished(self) -> str | None:
        return STOPPED_GROWING if self.checkpoint.memory.is_over else None

    def propose(self) -> Sequence[Proposal]:
        if self.open_work:
            return []
        number = self.rounds + 1
        most_added = max(1, round(self._tuning.most_added * self.options.ellipsoids))
        added = min(self._tuning.first_added * 2 ** min(number // 2, 10), most_added)
        return [
            Proposal(
                NodeHullRound(self.checkpoint.memory.hulls, added, self.options.ellipsoids, (self.options.seed, number))
            )
        ]

    def job(self, work: NodeHullRound) -> Job:
        return work

    def observe(self, work: NodeHullRound, result: NodeHullReached | Failure) -> Sequence[Proposal]:
        memory: NodeHullMemory = self.checkpoint.memory
        if isinstance(result, Failure) or result.why_not:
            why = result.reason if isinstance(result, Failure) else result.why_not
            self.block.note_missing("hull", f"There is no hull: {why}.")
            self.checkpoint.memory = replace(memory, is_over=True)
            return []
        self.block.offer("hull", result.kept)
        best = self.block.sets.get("hull")
        no_prices = np.zeros((1, 0))
        row = HullResults(np.array([best.volume if best else 0.0]), no_prices, no_prices, no_prices, np.zeros(1))
        log_round(self.block, row)
        volumes = volumes_by_round(self.block)[memory.first_round :]
        has_stalled = (
            len(volumes) > self._tuning.patience
            and volumes[-1] <= (1 + self._tuning.least_gain) * volumes[-1 - self._tuning.patience]
        )
        self.checkpoint.memory = replace(
            memory, hulls=result.hulls if result.kept else memory.hulls, is_over=has_stalled
        )
        return []
