"""The stages of a candidate: seed or draft, climb or wander, solve, prove.

Calling a stage does one slice of work, and returns the next stage or the verdict on the candidate. Slices cost about
the same, and each is a pure function of plain data. So any worker can take the next one, now or after a resume.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.certify.verdict import Escape, Rejection
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.errors import NumericalError
from pwse_refine.geometry.fan import Fan
from pwse_refine.refinement.ascending import Climb
from pwse_refine.refinement.drafting import Move, drafted
from pwse_refine.refinement.edits import EditableFan
from pwse_refine.refinement.fitting import MOST_SOLVES, Fit, Outcome, Solved, cut_off, proved, settle, tight_cuts
from pwse_refine.refinement.given import given_fan
from pwse_refine.refinement.relaxing import roughly_solved, warmed
from pwse_refine.refinement.rules.base import SearchRule, incumbent
from pwse_refine.refinement.seeds import seed_fan
from pwse_refine.refinement.wandering import Breath, wandered
from pwse_refine.sdp.fan_program import Cuts, FanProgram
from pwse_refine.sdp.setting import Setting
from pwse_refine.sets.fan_set import FanSet

LEAST_GAIN = 1e-4  # smaller gains are not worth a proof
SLICE_CELLS = 200  # a slice is one step of a climb on a fan of this size, or more steps on a smaller one
_SOLVES_IN_A_STEP = 3
_SETTLES_TO = 0.998  # of a relaxed score, once all cuts are in


@dataclass(frozen=True, eq=False)
class Terms:
    """What the coordinator knew when it planned the slice."""

    pieces: int
    leader: float = 0.0  # the best proved score
    climbing: float = 0.0  # the best relaxed score of another candidate
    solving: float = 0.0  # the same, among those that have stopped climbing


@dataclass(frozen=True, eq=False)
class Judged:
    """The end of a candidate. It has no partition if its rule found no new one."""

    outcome: Outcome
    partition: EditableFan | None = None
    volume: float = 0.0  # of a set that was not kept, an estimate from the last relaxation
    score: float = 0.0
    move: Move = ()
    solved: Solved | None = None
    kept: VerifiedSet | None = None


@dataclass(frozen=True, eq=False)
class Seeding:
    """From the kernel's facets, or from a fan in the user's coordinates."""

    by_volume: bool | None = False  # None tries both orders of the facets, and goes on with the better
    given: Fan | None = None
    pieces: int | None = None  # of a small seed, which is solved and proved in one slice
    climbs: bool = False  # whether the better order's rays turn first, where the raw seed is not worth its proof

    def __call__(self, setting: Setting, terms: Terms) -> Stage | Judged:
        if self.given is not None:
            partition = given_fan(setting, self.given, terms.pieces)
            return Solving(partition, Fit(FanSet.ball(partition))) if partition else Judged(Outcome.FAILED)
        orders = (True, False) if self.by_volume is None else (self.by_volume,)
        pieces = self.pieces or (_turned_pieces(setting, terms) if self.climbs else terms.pieces)
        fans = [seed_fan(setting, setting.kernel, pieces, order) for order in orders]
        starts = [(fan.partition, FanSet.polytope(fan.partition, fan.heights)) for fan in fans if fan]
        if not starts:
            return Judged(Outcome.FAILED)
        if self.by_volume is None:
            best = max((roughly_solved(setting, *start) for start in starts), key=lambda own: own.score)
            return Climbing(Climb.of_seed(best), (), is_seed=True) if self.climbs else Solving.of(best)
        stage: Stage | Judged = Solving(starts[0][0], Fit(starts[0][1]))
        while self.pieces and isinstance(stage, Solving | Proving):
            stage = stage(setting, terms)
        return stage


@dataclass(frozen=True, eq=False)
class Drafting:
    parent: Solved
    seed: tuple[int, ...]
    tried: tuple[int, ...]  # the keys of recent candidates
    move: Move = ()
    is_settled: bool = False  # whether turning the parent's rays has stopped paying

    def by(self, rule: SearchRule | None, setting: Setting, terms: Terms) -> Stage | Judged:
        rng, parent = np.random.default_rng(self.seed), incumbent(setting, self.parent, terms.pieces)
        if rule is None or (draft := drafted(parent, rule, self.move, self.tried, rng)) is None:
            return Judged(Outcome.BEATEN)
        partition, move = draft
        if not rule.ascends:
            return Solving(partition, Fit(parent.set), self.parent, move=move)(setting, terms)
        try:
            climb = Climb.of(parent, partition, rng, self.is_settled)
        except NumericalError:
            return Judged(Outcome.FAILED, partition)
        climbing = Climbing(climb, move)
        has_solved = partition.key != self.parent.partition.key  # which on a large fan is a slice's worth of work
        return climbing if has_solved and _steps(partition) == 1 else climbing(setting, terms)


@dataclass(frozen=True, eq=False)
class Climbing:
    climb: Climb
    move: Move
    is_seed: bool = False  # then it goes on to its proof as soon as it slows down

    def __call__(self, setting: Setting, terms: Terms) -> Stage | Judged:
        climb, pieces = self.climb, _turned_pieces(setting, terms) if self.is_seed else terms.pieces
        for _ in range(_steps(climb.current.partition)):
            climb = climb.stepped(setting, pieces)
            if climb.is_over or (self.is_seed and climb.is_settled):
                return replace(self, climb=climb).ended(setting, terms)
        return replace(self, climb=climb)

    def ended(self, setting: Setting, terms: Terms) -> Solving | Judged:
        best = self.climb.best
        if best.score > max(terms.leader, terms.climbing) * (1 + LEAST_GAIN):
            return Solving.of(best, self.move)
        return Judged(Outcome.BEATEN, best.partition, best.score * setting.unit_volume)


@dataclass(frozen=True, eq=False)
class Wandering:
    """One of a population. It is never proved itself: where it gets ahead, a copy is."""

    current: Solved
    breath: Breath
    seed: tuple[int, ...]
    is_copy: bool = False  # until its first step

    def __call__(self, setting: Setting, terms: Terms) -> Stage | Judged:
        current, rng = self.current, np.random.default_rng(self.seed)
        for _ in range(_steps(current.partition)):
            current = wandered(setting, current, self.breath, rng)
        return replace(self, current=current, is_copy=False)

    def ended(self, setting: Setting, terms: Terms) -> Judged:
        """A fan with too many pieces is no candidate."""
        fan = self.current.partition
        return Judged(Outcome.BEATEN, fan if fan.fits(terms.pieces) else None, self.current.score * setting.unit_volume)


@dataclass(frozen=True, eq=False)
class Solving:
    partition: EditableFan
    fit: Fit
    near: Solved | None = None  # a set whose cuts to start from
    cuts: Cuts | None = None  # once there are some
    move: Move = ()
    front: Solved | None = None  # the relaxed set, if it climbed here

    @staticmethod
    def of(relaxed: Solved, move: Move = ()) -> Solving:
        return Solving(relaxed.partition, Fit(relaxed.set, refits=1), relaxed, move=move, front=relaxed)

    def is_overtaken(self, terms: Terms) -> bool:
        """Whether a better set is on its way to a proof. One that has begun goes on, or none might ever arrive."""
        return self.front is not None and self.cuts is None and terms.solving > self.front.score

    def program(self, setting: Setting) -> FanProgram:
        if self.cuts is None and self.near is not None:
            return warmed(setting, self.partition, self.near)
        program = FanProgram(setting, self.partition)
        if self.cuts is None:
            program.start(self.fit.around)
        else:
            program.cuts = self.cuts
        return program

    def __call__(self, setting: Setting, terms: Terms) -> Stage | Judged:
        if self.is_overtaken(terms):
            return self.judged(Outcome.BEATEN)
        rival = _SETTLES_TO * terms.climbing * (self.front is None and self.near is not None)
        program, bar = self.program(setting), max(terms.leader * (1 + LEAST_GAIN), rival)
        fit, settled = settle(setting, program, self.fit, bar, _SOLVES_IN_A_STEP * _steps(self.partition))
        further = replace(self, fit=fit, near=None, cuts=program.cuts)
        if settled is not None:
            cuts = tight_cuts(program, settled.solution)
            solved = Solved(self.partition, settled.solution.set.C, fit.score, settled.duals, *cuts)
            return Proving(further, solved, settled.set.C)
        if not fit.score > bar:
            return further.judged(Outcome.BEATEN)
        return further if fit.solves < MOST_SOLVES else further.judged(Outcome.REJECTED)

    def judged(self, outcome: Outcome) -> Judged:
        score = self.fit.score if outcome in (Outcome.KEPT, Outcome.BEATEN) and np.isfinite(self.fit.score) else 0.0
        return Judged(outcome, self.partition, self.fit.volume, score, self.move)


@dataclass(frozen=True, eq=False)
class Proving:
    solving: Solving  # to go back to, with the verifier's counterexamples as cuts
    solved: Solved
    C: Array  # of the set to prove

    def __call__(self, setting: Setting, terms: Terms) -> Stage | Judged:
        solving, found = self.solving, FanSet(self.solved.partition, self.C)
        if not self.solved.score > terms.leader * (1 + LEAST_GAIN):
            return solving.judged(Outcome.BEATEN)
        try:
            kept = proved(setting, found)
        except Escape as escape:
            program = solving.program(setting)
            cut_off(program, escape, found)
            return replace(solving, cuts=program.cuts)
        except Rejection:
            return solving.judged(Outcome.REJECTED)
        return replace(solving.judged(Outcome.KEPT), volume=kept.volume, solved=self.solved, kept=kept)


Stage: TypeAlias = Seeding | Drafting | Climbing | Wandering | Solving | Proving


def front_of(stage: Stage) -> Solved | None:
    """The best set that the candidate has seen. Others may start from it before it is proved."""
    if isinstance(stage, Climbing):
        return stage.climb.best
    if isinstance(stage, Proving):
        return stage.solved
    return stage.front if isinstance(stage, Solving) else None


def partition_of(stage: Stage) -> EditableFan | None:
    front = front_of(stage)
    return stage.partition if isinstance(stage, Solving) else front.partition if front else None


def _turned_pieces(setting: Setting, terms: Terms) -> int:
    """Of a seed that climbs. A larger one takes minutes to turn, so later climbs grow it instead."""
    return min(terms.pieces, 1000 if setting.model.n < 5 else 2000)


def _steps(partition: EditableFan) -> int:
    return max(1, SLICE_CELLS // len(partition.cells))
