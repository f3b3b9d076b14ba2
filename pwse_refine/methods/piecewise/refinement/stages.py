"""The stages of a candidate partition: seed or draft, ascend, solve and separate, prove.

Calling a stage does one job, and returns the next stage or the candidate's result. Jobs cost about the same, and each
is a pure function of plain data. So any worker can take the next one, now or after a resume.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from pwse_refine.certify.verdict import Escape
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.check.errors import Rejection
from pwse_refine.errors import NumericalError
from pwse_refine.methods.piecewise.program.cuts import Cuts
from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.program.fan_program import FanProgram
from pwse_refine.methods.piecewise.refinement.drafting import drafted
from pwse_refine.methods.piecewise.refinement.edits import EditableFan
from pwse_refine.methods.piecewise.refinement.fitting import (
    Fit,
    Outcome,
    Solved,
    cut_off,
    proved,
    settle,
    tight_cuts,
)
from pwse_refine.methods.piecewise.refinement.given import given_fan
from pwse_refine.methods.piecewise.refinement.local_ascent import Ascent
from pwse_refine.methods.piecewise.refinement.relaxing import roughly_solved, warmed
from pwse_refine.methods.piecewise.refinement.rules.base import Incumbent, SearchRule
from pwse_refine.methods.piecewise.refinement.seeds import seed_fan
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.fan import Fan
from pwse_refine.sets.fan_set import FanSet


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The budget of pieces, and the best scores at the time when a job was planned."""

    pieces: int
    best_proved: float = 0.0
    best_relaxed: float = 0.0  # among the other candidates that are under way
    best_finishing: float = 0.0  # the same, among those that are being solved in full or proved

    @property
    def best(self) -> float:
        return max(self.best_proved, self.best_relaxed)


@dataclass(frozen=True, eq=False)
class CandidateResult:
    """It has no partition if the rule found no new one."""

    outcome: Outcome
    partition: EditableFan | None = None
    volume: float = 0.0  # of a set that was not kept, an estimate from the last relaxation
    score: float = 0.0
    solved: Solved | None = None
    kept: VerifiedSet | None = None


@dataclass(frozen=True, eq=False)
class Seeding:
    """From the kernel's facets, or from a fan in the user's coordinates."""

    by_volume: bool | None = False  # the order in which facets are added. None tries both, and takes the better.
    given: Fan | None = None
    pieces: int | None = None  # of a small seed, which is solved and proved in one job
    ascends: bool = False  # whether its rays turn first, because the raw seed is not worth its proof

    def __call__(self, fan_problem: FanProblem, snapshot: Snapshot) -> Stage | CandidateResult:
        if self.given is not None:
            partition = given_fan(fan_problem, self.given, snapshot.pieces)
            return Solving(partition, Fit(FanSet.ball(partition))) if partition else CandidateResult(Outcome.FAILED)
        orders = (True, False) if self.by_volume is None else (self.by_volume,)
        pieces = self.pieces or (
            _pieces_of_an_ascending_seed(fan_problem, snapshot) if self.ascends else snapshot.pieces
        )
        fans = [seed_fan(fan_problem, fan_problem.kernel, pieces, order) for order in orders]
        starts = [(fan.partition, fan.polytope) for fan in fans if fan]
        if not starts:
            return CandidateResult(Outcome.FAILED)
        if self.by_volume is None:
            best = max((roughly_solved(fan_problem, *start) for start in starts), key=lambda solved: solved.score)
            return (
                Ascending(Ascent.of_seed(best, fan_problem.tuning), is_seed=True) if self.ascends else Solving.of(best)
            )
        partition, polytope = starts[0]
        stage: Stage | CandidateResult = Solving(partition, Fit(polytope))
        while self.pieces and isinstance(stage, Solving | Proving):
            stage = stage(fan_problem, snapshot)
        return stage


@dataclass(frozen=True, eq=False)
class Drafting:
    """A rule changes the parent's partition."""

    parent: Solved
    seed: tuple[int, ...]
    tried: tuple[int, ...]  # the keys of recent candidates
    is_settled: bool = False  # whether turning the parent's rays has stopped paying

    def by(self, rule: SearchRule | None, fan_problem: FanProblem, snapshot: Snapshot) -> Stage | CandidateResult:
        """A resumed run may no longer have the rule."""
        rng = np.random.default_rng(self.seed)
        parent = Incumbent(fan_problem, self.parent, snapshot.pieces)
        if rule is None or (partition := drafted(parent, rule, self.tried, rng)) is None:
            return CandidateResult(Outcome.BEATEN)
        if not rule.ascends:
            return Solving(partition, Fit(parent.set), self.parent)(fan_problem, snapshot)
        try:
            ascending = Ascending(Ascent.of(parent, partition, rng, self.is_settled))
        except NumericalError:
            return CandidateResult(Outcome.FAILED, partition)
        has_solved = partition.key != self.parent.partition.key  # on a large fan, that was a job's worth of work
        return (
            ascending
            if has_solved and _steps_in_a_job(fan_problem, partition) == 1
            else ascending(fan_problem, snapshot)
        )


@dataclass(frozen=True, eq=False)
class Ascending:
    ascent: Ascent
    is_seed: bool = False  # then it goes on to its proof as soon as it slows down

    def __call__(self, fan_problem: FanProblem, snapshot: Snapshot) -> Stage | CandidateResult:
        ascent = self.ascent
        pieces = _pieces_of_an_ascending_seed(fan_problem, snapshot) if self.is_seed else snapshot.pieces
        for _ in range(_steps_in_a_job(fan_problem, ascent.current.partition)):
            ascent = ascent.stepped(fan_problem, pieces)
            if ascent.is_over(fan_problem.tuning.ascent) or (self.is_seed and ascent.is_settled):
                return replace(self, ascent=ascent).ended(fan_problem, snapshot)
        return replace(self, ascent=ascent)

    def ended(self, fan_problem: FanProblem, snapshot: Snapshot) -> Solving | CandidateResult:
        """Ascents from one unproved parent may end together and tie. If each gave way, that parent would be lost."""
        best = self.ascent.best
        if (
            best.score > snapshot.best_proved * (1 + fan_problem.tuning.solving.least_gain)
            and best.score >= snapshot.best_relaxed
        ):
            return Solving.of(best)
        return CandidateResult(Outcome.BEATEN, best.partition, best.score * fan_problem.unit_volume)


@dataclass(frozen=True, eq=False)
class Solving:
    """Solves and cuts alternate until no violated direction is left."""

    partition: EditableFan
    fit: Fit
    near: Solved | None = None  # a set whose cuts to start from
    cuts: Cuts | None = None  # once there are some
    relaxed: Solved | None = None  # the relaxed solution on this partition, if an ascent led here

    @staticmethod
    def of(relaxed: Solved) -> Solving:
        return Solving(relaxed.partition, Fit(relaxed.set, refits=1), relaxed, relaxed=relaxed)

    def program(self, fan_problem: FanProblem) -> FanProgram:
        if self.cuts is None and self.near is not None:
            return warmed(fan_problem, self.partition, self.near)
        program = FanProgram(fan_problem, self.partition)
        if self.cuts is None:
            program.start([self.fit.around])
        else:
            program.cuts = self.cuts
        return program

    def __call__(self, fan_problem: FanProblem, snapshot: Snapshot) -> Stage | CandidateResult:
        # It gives way to a better set that is on its way to a proof. Once begun it goes on, or none might ever arrive.
        if self.relaxed is not None and self.cuts is None and snapshot.best_finishing > self.relaxed.score:
            return self.result(Outcome.BEATEN)
        tuning = fan_problem.tuning.solving
        bar = snapshot.best_proved * (1 + tuning.least_gain)
        if self.relaxed is None and self.near is not None:  # a fresh draft must beat the ascents under way too
            bar = max(bar, tuning.settles_to * snapshot.best_relaxed)
        program = self.program(fan_problem)
        solves = tuning.solves_in_a_step * _steps_in_a_job(fan_problem, self.partition)
        fit, settled = settle(fan_problem, program, self.fit, bar, solves)
        further = replace(self, fit=fit, near=None, cuts=program.cuts)
        if settled is not None:
            cuts = tight_cuts(program, settled.solution)
            solved = Solved(self.partition, settled.solution.set.C, fit.score, settled.duals, *cuts)
            return Proving(further, solved, settled.set.C)
        if not fit.score > bar:
            return further.result(Outcome.BEATEN)
        return further if fit.solves < tuning.most_solves else further.result(Outcome.REJECTED)

    def result(self, outcome: Outcome) -> CandidateResult:
        has_score = outcome in (Outcome.KEPT, Outcome.BEATEN) and np.isfinite(self.fit.score)
        return CandidateResult(outcome, self.partition, self.fit.volume, self.fit.score if has_score else 0.0)


@dataclass(frozen=True, eq=False)
class Proving:
    solving: Solving  # to go back to, with the verifier's counterexamples as cuts
    solved: Solved
    C: Array  # of the set to prove

    def __call__(self, fan_problem: FanProblem, snapshot: Snapshot) -> Stage | CandidateResult:
        if not self.solved.score > snapshot.best_proved * (1 + fan_problem.tuning.solving.least_gain):
            return self.solving.result(Outcome.BEATEN)
        fan_set = FanSet(self.solved.partition, self.C)
        try:
            kept = proved(fan_problem, fan_set)
        except Escape as escape:
            program = self.solving.program(fan_problem)
            cut_off(program, escape, fan_set)
            return replace(self.solving, cuts=program.cuts)
        except Rejection:
            return self.solving.result(Outcome.REJECTED)
        return replace(self.solving.result(Outcome.KEPT), volume=kept.volume, solved=self.solved, kept=kept)


Stage: TypeAlias = Seeding | Drafting | Ascending | Solving | Proving
FINISHING = Solving, Proving  # the stages in which the partition no longer changes


def best_relaxed(stage: Stage) -> Solved | None:
    """The best solution that the candidate has seen. Others may start from it before it is proved."""
    if isinstance(stage, Ascending):
        return stage.ascent.best
    if isinstance(stage, Proving):
        return stage.solved
    return stage.relaxed if isinstance(stage, Solving) else None


def partition_of(stage: Stage) -> EditableFan | None:
    if isinstance(stage, Solving):
        return stage.partition
    best = best_relaxed(stage)
    return best.partition if best else None


def _pieces_of_an_ascending_seed(fan_problem: FanProblem, snapshot: Snapshot) -> int:
    tuning = fan_problem.tuning
    if fan_problem.model.n >= tuning.many_states:
        return min(snapshot.pieces, tuning.seeds.ascending_pieces_in_many_states)
    return min(snapshot.pieces, tuning.seeds.ascending_pieces)


def _steps_in_a_job(fan_problem: FanProblem, partition: EditableFan) -> int:
    return max(1, fan_problem.tuning.solving.cells_in_a_job // len(partition.cells))
