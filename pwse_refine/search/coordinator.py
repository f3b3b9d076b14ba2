"""The search. It asks for jobs to be run and is told their results; the caller decides where they run."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.errors import NoSetError
from pwse_refine.refinement.drafting import Draft, Move
from pwse_refine.refinement.edits import REMOVE, EditableFan
from pwse_refine.refinement.fitting import Outcome
from pwse_refine.refinement.rules.base import SearchRule
from pwse_refine.refinement.seeds import NormalFan
from pwse_refine.search.jobs import LEAST_GAIN, Failure, Job, Result, Seed, Solve
from pwse_refine.search.opening import Batch, Script, baselines, piece_budget, polytope_seed
from pwse_refine.search.planning import FADE, planned
from pwse_refine.search.state import CANDIDATE, ROUND, Member, State, Tally

_ALIVE = 4
_CLOSE_ENOUGH = 0.999
_MOST_IDLE_ROUNDS = 5


@dataclass(frozen=True, eq=False)
class Candidate:
    partition: EditableFan
    rule: str
    parent: Member | None
    move: Move = ()
    seconds: float = 0.0  # that its drafting took
    expected_score: float = 0.0
    heights: Array = field(default_factory=lambda: np.zeros(0))  # of a seed's polytope

    @staticmethod
    def seeds(found: list[Any], rule: str) -> list[Candidate]:
        return [
            Candidate(fan.partition, rule, None, heights=fan.heights) for fan in found if isinstance(fan, NormalFan)
        ]


class Search:
    """A round is a few batches. Its results depend on the state alone, never on the order in which jobs end."""

    def __init__(self, state: State, rules: Mapping[str, SearchRule]) -> None:
        self.state, self._rules = state, rules
        self._script: Script | None = None
        self._batch: Batch = []
        self._results: dict[int, Any] = {}
        self._clock = time.monotonic() - (state.history["seconds"][-1] if len(state.history) else 0.0)

    @property
    def finished(self) -> str | None:
        """Why there is nothing left to do, if that is so."""
        state = self.state
        if not state.seeded:
            return None
        if state.setting is None:
            return "there is no partition to refine"
        if "piecewise" in state.sets and state.sets["piecewise"].volume >= _CLOSE_ENOUGH * (
            state.upper_bound or np.inf
        ):
            return "the piecewise set is within 0.1% of the upper bound"
        if state.idle_rounds >= _MOST_IDLE_ROUNDS:
            return (
                "no rule finds a new partition" if state.members else "no partition within the pieces could be solved"
            )
        return None

    def ask(self) -> list[Job]:
        """The next jobs of the round, once all earlier ones are told. An empty list means that the round is over."""
        try:
            if self._script is None:
                self._script = self._round()
                self._batch = next(self._script)
            else:
                self._batch = self._script.send([self._results[index] for index in range(len(self._batch))])
            while not self._batch:
                self._batch = self._script.send([])
        except StopIteration:
            self._script, self._batch = None, []
        self._results = {}
        return [job for job, _ in self._batch]

    def tell(self, index: int, result: Any) -> None:
        self._results[index] = result
        if (action := self._batch[index][1]) and not isinstance(result, Failure):
            action(result)

    def _round(self) -> Script:
        state = self.state
        if not state.seeded:
            yield from self._opening()
        elif state.members:
            yield from self._refinement()
        else:  # no seed fitted, or none was solved; a resumed run may have more pieces
            seeds = yield [(Seed(None, piece_budget(state), by_volume), None) for by_volume in (False, True)]
            yield from self._solved(Candidate.seeds(seeds, "seed-kernel"))
            state.idle_rounds = 0 if state.members else _MOST_IDLE_ROUNDS
        volume = state.sets["piecewise"].volume if "piecewise" in state.sets else 0.0
        state.history = np.append(state.history, np.array([(volume, time.monotonic() - self._clock)], ROUND))
        state.seeded = True

    def _opening(self) -> Script:
        state = self.state
        growing, centre = yield from baselines(state)
        if state.setting is None:
            yield growing
        else:
            seeds = yield [(Seed(None, piece_budget(state), by_volume), None) for by_volume in (False, True)]
            found = Candidate.seeds(seeds, "seed-kernel")
            first = 1 if growing else len(found)  # two batches of two jobs keep two workers busy
            yield from self._solved(found[:first], growing)
            later, polytope = found[first:], None if state.maximal else state.sets.get("polytope")
            if polytope and (job := polytope_seed(state, centre, polytope)):
                later += Candidate.seeds((yield [(job, None)]), "seed-polytope")
            yield from self._solved(later)
            state.idle_rounds = 0 if state.members else _MOST_IDLE_ROUNDS
        if not state.sets:
            raise NoSetError(
                "system: no invariant set with an interior was found, within the facets and pieces allowed; "
                f"the maximal set has a volume of at most {state.upper_bound:.3g}, and may have no interior"
            )

    def _refinement(self) -> Script:
        state = self.state
        plan: list[tuple[Draft, str, Member]] = planned(state, self._rules, piece_budget(state))
        drafted = yield [(draft, None) for draft, _, _ in plan]
        candidates: list[Candidate] = []
        for (_, rule, parent), found in zip(plan, drafted, strict=True):
            for partition, move in [] if isinstance(found, Failure) else found.partitions:
                if self._is_new(partition, candidates):
                    candidates.append(Candidate(partition, rule, parent, move, found.seconds, found.expected_score))
                    break
        yield from self._solved(candidates)
        for _, rule, _ in plan:  # a rule with nothing new to offer has had its turn all the same
            state.tallies.setdefault(rule, Tally()).recent_tries += 1
        for tally in state.tallies.values():
            tally.recent_tries, tally.recent_gain = FADE * tally.recent_tries, FADE * tally.recent_gain
        state.idle_rounds = 0 if candidates else state.idle_rounds + 1

    def _is_new(self, partition: EditableFan, others: list[Candidate]) -> bool:
        taken = any(other.partition.key == partition.key for other in others)
        return not taken and not (self.state.candidates["key"] == partition.key).any()

    def _solved(self, wanted: list[Candidate], beside: Batch | None = None) -> Script:
        """Solve candidates and record them. In round 0 a set counts at once, since an unfinished round 0 is stored."""
        candidates: list[Candidate] = []
        for candidate in wanted:
            candidates += [candidate] * self._is_new(candidate.partition, candidates)
        before, pieces = self.state.sets.get("piecewise"), piece_budget(self.state)
        early = None if self.state.seeded else lambda result: self.state.offer("piecewise", result.kept)
        batch: Batch = [
            (Solve(c.partition, c.parent.solved if c.parent else c.heights, self._rival(c, candidates), pieces), early)
            for c in candidates
        ]
        results = (yield (beside or []) + batch)[len(beside or []) :]
        if before is None:
            self.state.sets.pop("piecewise", None)
        else:
            self.state.sets["piecewise"] = before
        self._record(candidates, results)

    def _rival(self, candidate: Candidate, others: list[Candidate]) -> float:
        """A proof is wasted on a set that others clearly beat: an earlier seed, or the two most promising."""
        if candidate.parent is None:
            return 0.98 * self.state.members[0].solved.score if self.state.members else 0.0
        expectations = sorted((other.expected_score for other in others), reverse=True)[:2]
        if candidate.expected_score >= expectations[-1] > 0:
            return 0.0
        return (expectations[0] + candidate.parent.solved.score) / 2  # expectations run high

    def _record(self, candidates: list[Candidate], told: list[Result | Failure]) -> None:
        state, first = self.state, len(self.state.candidates)
        results = [_as_result(entry, candidate) for entry, candidate in zip(told, candidates, strict=True)]
        rows, winners, improvers = [], [], []
        for index, (candidate, result) in enumerate(zip(candidates, results, strict=True)):
            tally, parent = state.tallies.setdefault(candidate.rule, Tally()), candidate.parent
            tally.tried, tally.seconds = tally.tried + 1, tally.seconds + result.seconds
            if result.solved is not None:
                tally.kept += 1
                winners.append(Member(first + index, result.solved))
            # A move that beat its parent has paid, even where another paid more.
            if parent and (gain := result.score / parent.solved.score - 1) > LEAST_GAIN:
                tally.recent_gain += gain * (1 if parent is state.members[0] else 0.3)
                improvers.append((-gain, index))
            rule, origin = list(state.tallies).index(candidate.rule), parent.candidate if parent else -1
            key, pieces = candidate.partition.key, candidate.partition.pieces
            rows.append((len(state.history), rule, result.outcome, origin, key, pieces, result.seconds, result.volume))
        state.candidates = np.append(state.candidates, np.array(rows, CANDIDATE))
        for index in sorted(range(len(results)), key=lambda index: -results[index].volume):
            state.tallies[candidates[index].rule].gain += state.offer("piecewise", results[index].kept)
        state.members = _survivors(state.members, winners, [candidates[member.candidate - first] for member in winners])
        unused = [index for _, index in sorted(improvers) if first + index != state.members[0].candidate]
        # A removal pays only through the pieces that it frees, which a winner has already spent.
        moves = (tuple(edit for edit in candidates[index].move if edit.kind != REMOVE) for index in unused)
        state.moves = [move for move in moves if move]


def _as_result(told: Result | Failure, candidate: Candidate) -> Result:
    if isinstance(told, Failure):
        return Result(Outcome.GIVEN_UP if told.given_up else Outcome.FAILED, 0.0, 0.0, candidate.seconds)
    return replace(told, seconds=told.seconds + candidate.seconds)


def _survivors(members: list[Member], winners: list[Member], origins: list[Candidate]) -> list[Member]:
    """The best few. A parent that has been bettered makes way, so that the survivors differ."""
    bettered = {candidate.parent.candidate for candidate in origins if candidate.parent}
    alive = [member for member in members if member.candidate not in bettered] + winners
    return sorted(alive, key=lambda member: -member.solved.score)[:_ALIVE]
