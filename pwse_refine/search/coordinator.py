"""The search. It asks for jobs to be run and is told their results; the caller decides where they run."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pwse_refine.errors import NoSetError
from pwse_refine.search.candidate import Partition
from pwse_refine.search.drafting import Draft, Move
from pwse_refine.search.fitting import Outcome
from pwse_refine.search.jobs import Failure, Job, Result, Seed, Solve
from pwse_refine.search.opening import Batch, Script, piece_budget, polytope_seed, yardsticks
from pwse_refine.search.planning import FADE, planned
from pwse_refine.search.rules.base import Rule
from pwse_refine.search.state import CANDIDATE, ROUND, Member, State, Tally

_ALIVE = 4
_CLOSE_ENOUGH = 0.999
_MOST_IDLE_ROUNDS = 5


@dataclass(frozen=True, eq=False)
class Candidate:
    partition: Partition
    rule: str
    parent: Member | None
    move: Move | None = None
    seconds: float = 0.0  # that its drafting took


class Search:
    """A round is a few batches. Its results depend on the state alone, never on the order in which jobs end."""

    def __init__(self, state: State, rules: Mapping[str, Rule]) -> None:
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
        if "piecewise" in state.sets and state.sets["piecewise"].volume >= _CLOSE_ENOUGH * (state.upper_bound or np.inf):
            return "the piecewise set is within 0.1% of the upper bound"
        if state.idle_rounds >= _MOST_IDLE_ROUNDS:
            return "no rule finds a new partition" if state.members else "no partition within the pieces could be solved"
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
            yield from self._solved([Candidate(seed, "seed-kernel", None) for seed in seeds if isinstance(seed, Partition)])
            state.idle_rounds = 0 if state.members else _MOST_IDLE_ROUNDS
        volume = state.sets["piecewise"].volume if "piecewise" in state.sets else 0.0
        state.history = np.append(state.history, np.array([(volume, time.monotonic() - self._clock)], ROUND))
        state.seeded = True

    def _opening(self) -> Script:
        state = self.state
        growing, centre = yield from yardsticks(state)
        if state.setting is None:
            yield growing
        else:
            seeds = yield [(Seed(None, piece_budget(state), by_volume), None) for by_volume in (False, True)]
            found = [Candidate(seed, "seed-kernel", None) for seed in seeds if isinstance(seed, Partition)]
            yield from self._solved(found, growing)
            if "polytope" in state.sets and not state.maximal and (job := polytope_seed(state, centre, state.sets["polytope"])):
                (seed,) = yield [(job, None)]
                yield from self._solved([Candidate(seed, "seed-polytope", None)] * isinstance(seed, Partition))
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
                    candidates.append(Candidate(partition, rule, parent, move, found.seconds))
                    break
        yield from self._solved(candidates)
        for _, rule, _ in plan:  # a rule with nothing new to offer has had its turn all the same
            state.tallies.setdefault(rule, Tally()).recent_tries += 1
        for tally in state.tallies.values():
            tally.recent_tries, tally.recent_gain = FADE * tally.recent_tries, FADE * tally.recent_gain
        state.idle_rounds = 0 if candidates else state.idle_rounds + 1

    def _is_new(self, partition: Partition, others: list[Candidate]) -> bool:
        taken = any(other.partition.key == partition.key for other in others)
        return not taken and not (self.state.candidates["key"] == partition.key).any()

    def _solved(self, wanted: list[Candidate], beside: Batch | None = None) -> Script:
        """Solve candidates and record them. In round 0 a set counts at once, since an unfinished round 0 is stored."""
        candidates: list[Candidate] = []
        for candidate in wanted:
            candidates += [candidate] * self._is_new(candidate.partition, candidates)
        before = self.state.sets.get("piecewise")
        early = None if self.state.seeded else lambda result: self.state.offer("piecewise", result.kept)
        batch: Batch = [(Solve(c.partition, c.parent and c.parent.solved), early) for c in candidates]
        results = (yield (beside or []) + batch)[len(beside or []) :]
        if before is None:
            self.state.sets.pop("piecewise", None)
        else:
            self.state.sets["piecewise"] = before
        self._record(candidates, results)

    def _record(self, candidates: list[Candidate], results: list[Result | Failure]) -> None:
        state, rows, winners = self.state, [], []
        for index, (candidate, told) in enumerate(zip(candidates, results, strict=True)):
            failed = Outcome.GIVEN_UP if isinstance(told, Failure) and told.given_up else Outcome.FAILED
            result = Result(failed, 0.0, 0.0) if isinstance(told, Failure) else told
            result = replace(result, seconds=result.seconds + candidate.seconds)
            tally = state.tallies.setdefault(candidate.rule, Tally())
            tally.tried, tally.seconds = tally.tried + 1, tally.seconds + result.seconds
            if result.solved is not None:
                tally.kept += 1
                winners.append((Member(len(state.candidates) + index, result.solved), candidate, result))
            rule, parent = list(state.tallies).index(candidate.rule), candidate.parent.candidate if candidate.parent else -1
            partition = candidate.partition
            rows.append((len(state.history), rule, result.outcome, parent, partition.key, partition.pieces, result.seconds, result.volume))
        state.candidates = np.append(state.candidates, np.array(rows, CANDIDATE))

        winners.sort(key=lambda winner: -winner[2].volume)
        gains = []
        for member, candidate, result in winners:
            tally = state.tallies[candidate.rule]
            tally.gain += state.offer("piecewise", result.kept)
            if candidate.parent:
                gain = member.solved.score / candidate.parent.solved.score - 1
                tally.recent_gain += gain * (1 if candidate.parent is state.members[0] else 0.3)
                gains.append((gain, member, candidate.move))
        state.members = _survivors(state.members, [member for member, _, _ in winners], [c for _, c, _ in winners])
        gains.sort(key=lambda entry: -entry[0])
        state.moves = [move for _, member, move in gains if move is not None and member is not state.members[0]]


def _survivors(members: list[Member], winners: list[Member], origins: list[Candidate]) -> list[Member]:
    """The best few. A parent that has been bettered makes way, so that the survivors differ."""
    bettered = {candidate.parent.candidate for candidate in origins if candidate.parent}
    alive = [member for member in members if member.candidate not in bettered] + winners
    return sorted(alive, key=lambda member: -member.solved.score)[:_ALIVE]
