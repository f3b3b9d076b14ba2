"""The search for a partition, with no barriers and no dependence on who finishes first.

A fixed number of slices is open at any time. Their results are applied in an order that is fixed when they are planned,
and each one that is applied lets one more be planned. It is the order of planning, except that a proof, which takes
longer, lets some later slices pass.
"""

from __future__ import annotations

from bisect import insort
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from pwse_refine.options import Options
from pwse_refine.refinement.edits import REMOVE
from pwse_refine.refinement.fitting import Outcome
from pwse_refine.refinement.rules.base import SearchRule
from pwse_refine.refinement.stages import (
    LEAST_GAIN,
    Climbing,
    Drafting,
    Judged,
    Proving,
    Solving,
    Stage,
    Terms,
    Wandering,
    front_of,
    partition_of,
)
from pwse_refine.sdp.size import ProgramSize, affordable_cells
from pwse_refine.search.jobs import Failure, Slice
from pwse_refine.search.packing import as_stored
from pwse_refine.search.part import CANDIDATE, ROUND, Lane, Member, Part, Tally
from pwse_refine.search.planning import (
    ASCENT,
    early_front,
    harvest,
    has_climbed,
    head_start,
    is_seed,
    planned,
    seeds,
    spared_lanes,
    trails_the_best,
    usable,
)
from pwse_refine.search.population import Population

_ALIVE, _NARROW = 4, 4
_PROOF_LAG = 2  # slices of each other lane
_CLOSE_ENOUGH = 0.999
_MOST_IDLE_ROUNDS = 5
_FADE = 0.93  # of a rule's record, from one round to the next


def width(batch: int) -> int:
    """Open slices. Few workers gain from fresh parents, and many need slack so that none waits for a slow slice."""
    return min(batch, max(_NARROW, 2 * batch - 12))


def piece_budget(part: Part, wanted: int) -> int:
    """`--pieces`, or as many as a worker's memory allows."""
    assert part.setting is not None
    model = part.setting.model
    pieces, size = affordable_cells(model.n, len(model.A), wanted), ProgramSize(model.n, wanted, len(model.A))
    part.notes["pieces"] = [f"Pieces are capped at {pieces:,} by memory: the program would have {size}."] * (
        pieces < wanted
    )
    return pieces


class Window:
    """It works on a part whose setting is known, or known not to exist. `clock` gives the run's seconds."""

    def __init__(
        self, part: Part, options: Options, rules: Mapping[str, SearchRule], clock: Callable[[], float]
    ) -> None:
        self._part, self._options, self._rules, self._clock = part, options, usable(rules, options), clock
        self._pieces = piece_budget(part, options.pieces) if part.setting else 0
        self._width, model = width(options.batch), part.setting.model if part.setting else None
        most = affordable_cells(model.n, len(model.A), 2 * self._pieces) if model else 0
        self._population = Population(part, self._width, options.seed, max(most, self._pieces))
        self.context = part.setting, part.reduction

    @property
    def finished(self) -> str | None:
        """Why there is nothing left to try, if that is so."""
        part = self._part
        if not len(part.history):
            return None
        if part.setting is None:
            return "there is no partition to refine"
        if part.close_enough:
            return "the piecewise set is within 0.1% of the upper bound"
        if part.idle_rounds >= _MOST_IDLE_ROUNDS:
            return "no rule finds a new partition" if part.members else "no partition within the pieces could be solved"
        return None

    def jobs(self) -> dict[int, Slice]:
        lanes = (lane for lane in self._part.lanes if lane.result is None)
        return {lane.number: Slice(lane.stage, lane.terms, self._rules.get(lane.rule)) for lane in lanes}

    def tell(self, number: int, told: tuple[Stage | Judged, float] | Failure) -> None:
        lanes = self._part.lanes
        place = next(place for place, lane in enumerate(lanes) if lane.number == number)
        lane = lanes[place]
        if isinstance(told, Failure):
            told = Judged(Outcome.GIVEN_UP if told.given_up else Outcome.FAILED, partition_of(lane.stage)), 0.0
        lanes[place] = replace(lane, result=as_stored(told[0], self._part.problem), seconds=lane.seconds + told[1])

    def advance(self, rounds: float) -> None:
        """Apply the results whose turn has come, up to the end of that many rounds."""
        part = self._part
        while not self.finished and part.rounds < rounds:
            self._fill()
            if part.lanes and part.lanes[0].result is None:
                return
            if part.lanes:
                self._apply(part.lanes.pop(0))
            if not part.members:
                is_over = not part.lanes
            else:
                is_over = part.ended >= self._options.batch if len(part.history) else not any(map(is_seed, part.lanes))
            if is_over:
                self._end_round()

    def _fill(self) -> None:
        part = self._part
        if part.setting is None:
            return
        if not part.lanes and not part.ended and not part.members:
            for seed in seeds(part, self._rules, self._terms()):
                self._open(seed)
            part.starts = ()
        while lane := self._next_lane():
            self._open(lane)

    def _next_lane(self) -> Lane | None:
        part, seed, population = self._part, self._options.seed, self._population
        if not len(part.history):
            return self._early_lane()
        if not part.members or len(part.lanes) >= self._width:
            return None
        terms, leader = self._terms(), part.members[0]
        if ripe := harvest(part, terms) or population.harvest(leader.candidate, terms):
            return ripe
        if ASCENT in self._rules and population.is_short and has_climbed(part, self._rules):
            fronts = filter(None, (front_of(lane.stage) for lane in part.lanes))
            best = max((leader.solved, *fronts), key=lambda own: own.score)
            return population.newcomer(best, leader.candidate, terms)
        if part.lanes and len(part.lanes) >= self._width - spared_lanes(part, self._rules, terms):
            return None
        return planned(part, self._rules, seed, terms)

    def _early_lane(self) -> Lane | None:
        """Beside the seeds."""
        terms = self._terms()
        if ASCENT not in self._rules or (front := early_front(self._part, terms)) is None:
            return None
        if self._population.is_short:
            return self._population.newcomer(front, -1, terms)
        return head_start(self._part, front, self._options.seed, terms)

    def _open(self, lane: Lane) -> None:
        part = self._part
        lag = _PROOF_LAG * len(part.lanes) if isinstance(lane.stage, Proving) else 0
        insort(part.lanes, replace(lane, number=part.slices, lag=lag), key=lambda own: own.turn)
        part.slices += 1

    def _terms(self) -> Terms:
        part = self._part
        fronts = [(front.score, lane.stage) for lane in part.lanes if (front := front_of(lane.stage))]
        climbing = max((score for score, _ in fronts), default=0.0)
        solving = max((score for score, stage in fronts if not isinstance(stage, Climbing)), default=0.0)
        return Terms(self._pieces, part.members[0].solved.score if part.members else 0.0, climbing, solving)

    def _apply(self, lane: Lane) -> None:
        part, result = self._part, lane.result
        assert result is not None and part.setting is not None
        if isinstance(result, Climbing) and trails_the_best(result.climb, self._terms()):
            result = result.ended(part.setting, self._terms())
        elif isinstance(result, Wandering):
            result = self._population.selected(result, self._terms())
        was_climbing = isinstance(lane.stage, Drafting | Climbing)
        if was_climbing and isinstance(result, Solving) and result.front and self._is_known(result.partition.key):
            result = Judged(Outcome.BEATEN)
        if not isinstance(result, Judged):
            self._open(replace(lane, stage=result, terms=self._terms(), result=None))
            return
        tally = part.tallies.setdefault(lane.rule, Tally())
        part.ended, tally.seconds, tally.recent_tries = (
            part.ended + 1,
            tally.seconds + lane.seconds,
            tally.recent_tries + 1,
        )
        if result.partition is None or (result.kept is None and self._is_known(result.partition.key, or_held=True)):
            return
        self._credit(lane, result, tally)
        if result.solved is not None and result.kept is not None:
            tally.kept, tally.gain = tally.kept + 1, tally.gain + part.offer("piecewise", result.kept)
            # A parent that has been bettered makes way, so that the survivors differ.
            alive = [member for member in part.members if member.candidate != lane.parent]
            alive.append(Member(len(part.candidates), result.solved))
            part.members = sorted(alive, key=lambda member: -member.solved.score)[:_ALIVE]
            part.close_enough |= (
                part.first_bound is not None and result.volume >= _CLOSE_ENOUGH * part.first_bound.volume
            )
        rule, volume = list(part.tallies).index(lane.rule), result.kept.volume if result.kept else result.volume
        row = len(part.history), rule, result.outcome, lane.parent, result.partition.key, result.partition.pieces
        part.candidates = np.append(part.candidates, np.array([(*row, lane.seconds, volume)], CANDIDATE))

    def _is_known(self, key: int, or_held: bool = False) -> bool:
        """Whether the partition is in the log, or on its way there: a climb may end where it was last harvested.

        With `or_held`, also whether a lane that may yet prove it builds on it.
        """
        stages = [lane.stage for lane in self._part.lanes if or_held or isinstance(lane.stage, Solving | Proving)]
        fans = (stage.parent.partition if isinstance(stage, Drafting) else partition_of(stage) for stage in stages)
        return key in self._part.candidates["key"] or any(fan.key == key for fan in fans if fan)

    def _credit(self, lane: Lane, result: Judged, tally: Tally) -> None:
        """A move that beat its parent has paid, even where another paid more."""
        part, tally.tried = self._part, tally.tried + 1
        if lane.parent < 0:
            return
        leader = part.members[0].solved.score
        if (gain := result.score / (lane.base or leader) - 1) > LEAST_GAIN:
            tally.recent_gain += gain * (1 if result.score > leader else 0.3)
            # A removal pays only through the pieces that it frees, which a winner has already spent.
            move = tuple(edit for edit in result.move if edit.kind != REMOVE)
            if move and result.score <= leader:
                part.moves = [move, *part.moves][: self._options.batch]

    def _end_round(self) -> None:
        part, number = self._part, len(self._part.history)
        is_idle = not len(part.candidates) or part.candidates["round"][-1] < number
        part.ended, part.idle_rounds = 0, (part.idle_rounds + 1) * is_idle if part.members else _MOST_IDLE_ROUNDS
        for tally in part.tallies.values():
            tally.recent_tries, tally.recent_gain = _FADE * tally.recent_tries, _FADE * tally.recent_gain
        if part.members and all(member.candidate != part.members[0].candidate for member in part.leaders.values()):
            part.leaders[number] = part.members[0]
        volume = part.sets["piecewise"].volume if "piecewise" in part.sets else 0.0
        part.history = np.append(part.history, np.array([(volume, self._clock())], ROUND))
