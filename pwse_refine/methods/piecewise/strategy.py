"""The search for a partition: seed it from the viability kernel, then improve it by rules and by local ascent."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.methods.piecewise.candidates import STORED_TYPES, Candidate, CandidateJob
from pwse_refine.methods.piecewise.program.size import ProgramSize, affordable_cells
from pwse_refine.methods.piecewise.refinement.fitting import Outcome, Solved
from pwse_refine.methods.piecewise.refinement.local_ascent import Ascent, mesh_size
from pwse_refine.methods.piecewise.refinement.rules.base import SearchRule
from pwse_refine.methods.piecewise.refinement.rules.dual import DualAscent
from pwse_refine.methods.piecewise.refinement.rules.moves import Insert
from pwse_refine.methods.piecewise.refinement.stages import (
    FINISHING,
    Ascending,
    CandidateResult,
    Drafting,
    Proving,
    Seeding,
    Snapshot,
    Solving,
    Stage,
    best_relaxed,
    partition_of,
)
from pwse_refine.methods.piecewise.results import CANDIDATE, Member, Tally, fan_results
from pwse_refine.methods.piecewise.rounds import PiecewiseSearch
from pwse_refine.methods.piecewise.setting import SETTING
from pwse_refine.methods.piecewise.tuning import ScheduleTuning
from pwse_refine.methods.polytope.bound_steps import BOUND
from pwse_refine.numerics.arrays import Array
from pwse_refine.search.block import BlockState
from pwse_refine.search.checkpoint import Checkpoint
from pwse_refine.search.jobs import Failure
from pwse_refine.search.options import Options
from pwse_refine.search.strategy import Proposal, Surroundings

ASCENT = DualAscent.name
_SEED_RULES = ("seed-kernel", "seed-given")


@dataclass(frozen=True, eq=False)
class FanMemory:
    ended: int = 0  # candidates in this round


def _open_jobs(batch: int, schedule: ScheduleTuning) -> int:
    return min(batch, schedule.narrow_width + 2 * max(0, batch - schedule.narrow_batch))


def piece_budget(block: BlockState, wanted: int) -> int:
    """`--pieces`, or as many as a worker's memory allows."""
    fan_problem = fan_results(block).fan_problem
    assert fan_problem is not None
    model = fan_problem.model
    pieces = affordable_cells(model.n, len(model.A), wanted)
    size = ProgramSize(model.n, wanted, len(model.A))
    note = f"Pieces are capped at {pieces:,} by memory: the program would have {size}."
    block.notes["pieces"] = [note] if pieces < wanted else []
    return pieces


class FanSearch(PiecewiseSearch):
    """Round 0 solves the seeds. Each later round ends after `batch` candidates."""

    stored_types = STORED_TYPES | {"memory": FanMemory}

    def __init__(self, block: BlockState, checkpoint: Checkpoint, surroundings: Surroundings) -> None:
        super().__init__(block, checkpoint, surroundings)
        self.schedule = self.tuning.schedule
        if self.fans.fan_problem:
            self.context = replace(self.fans.fan_problem, tuning=self.tuning), block.reduction
        self.pieces = piece_budget(block, self.options.pieces) if self.fans.fan_problem else 0
        self.width = _open_jobs(self.options.batch, self.schedule)
        can_ascend = self.options.objective == "volume"
        self.rules = {name: rule for name, rule in surroundings.rules.items() if can_ascend or not rule.ascends}
        checkpoint.memory = checkpoint.memory or FanMemory()
        self.is_sought = self.fans.fan_problem is not None
        if not self.is_sought and not self.fans.is_seeded:
            self._end_round()

    @classmethod
    def can_start(cls, block: BlockState, options: Options) -> bool:
        if fan_results(block).is_seeded or block.is_answered:
            return True
        needs_setting = options.seeks("piecewise") and SETTING.is_wanted(block) and SETTING.name not in block.steps
        return BOUND.name in block.steps and not needs_setting

    @property
    def finished(self) -> str | None:
        if not self.fans.is_seeded or self.fans.unproved:
            return None
        if self.fans.close_enough and self.fans.members:
            return self.why_close_enough
        if self.fans.idle_rounds < self._most_idle_rounds:
            return None
        if self.fans.members:
            return "no rule finds a new partition"
        return "no partition within the pieces could be solved"

    @property
    def _most_idle_rounds(self) -> int:
        return max(self.schedule.most_idle_rounds, self.schedule.most_idle_draws // self.options.batch)

    def use_for(self, workers: int) -> str | None:
        return f"--batch {2 * workers}" if workers > self.width else None

    def job(self, work: Candidate) -> CandidateJob:
        return CandidateJob(work.stage, work.snapshot, self.rules.get(work.rule))

    def proved_in(self, result: tuple[Stage | CandidateResult, float] | Failure) -> VerifiedSet | None:
        return None if isinstance(result, Failure) or not isinstance(result[0], CandidateResult) else result[0].kept

    # Proposing.

    def propose(self) -> Sequence[Proposal]:
        if self._needs_seeds():
            return [Proposal(seed) for seed in self._seeds()]
        candidate = self._next_candidate() if self.fans.is_seeded else self._beside_the_seeds()
        return [Proposal(candidate)] if candidate else []

    def _needs_seeds(self) -> bool:
        if self.open_work or self._memory.ended:
            return False
        return not self.fans.members or not self.fans.is_seeded

    def _seeds(self) -> list[Candidate]:
        """Where the full ones are costly, a small one gives an early answer."""
        stages: list[tuple[str, Stage]] = [("seed-given", Seeding(given=fan)) for fan in self.fans.starts]
        if self.fans.unproved:
            stages.append(("seed-given", Solving.of(self.fans.unproved)))
        elif self._is_costly(self.pieces):
            stages.append(("seed-kernel", Seeding(by_volume=True, pieces=self.tuning.seeds.small_pieces)))
            stages.append(("seed-kernel", Seeding(by_volume=None, ascends=ASCENT in self.rules)))
        else:
            stages += [("seed-kernel", Seeding(by_volume=order)) for order in (False, True)]
        self.fans.starts = ()
        self.fans.unproved = None
        return [Candidate(rule, -1, stage, self._snapshot()) for rule, stage in stages]

    def _beside_the_seeds(self) -> Candidate | None:
        """A costly seed is improved while it is still being proved."""
        stages = [work.stage for work in self.open_work if work.rule in _SEED_RULES]
        best = max(filter(None, map(best_relaxed, stages)), key=lambda solved: solved.score, default=None)
        if ASCENT not in self.rules or best is None or not all(isinstance(stage, FINISHING) for stage in stages):
            return None
        is_grown = self.pieces <= self.tuning.seeds.most_growth * best.partition.pieces
        return self._from_unproved_seed(best) if is_grown and self._is_costly(best.partition.pieces) else None

    def _from_unproved_seed(self, best: Solved) -> Candidate | None:
        snapshot = self._snapshot()
        has_begun = any(work.rule not in _SEED_RULES for work in self.open_work)
        if has_begun or best.score < (1 + self.schedule.proof_gain_at_once) * snapshot.best_proved:
            return None
        return Candidate(ASCENT, -1, Drafting(best, self._draft_seed(), (), is_settled=True), snapshot)

    def _next_candidate(self) -> Candidate | None:
        """A proof may take one slot more than the width, since ascents can hold all the others for long."""
        open_count = len(self.open_work)
        if not self.fans.members or open_count > self.width:
            return None
        snapshot = self._snapshot()
        if proof := self._proof_of_an_ascent(snapshot):
            return proof
        if open_count == self.width:
            return None
        if open_count and open_count >= self.width - self._free_slots(snapshot):
            return None
        return self._draft(snapshot)

    def _free_slots(self, snapshot: Snapshot) -> int:
        """Rivals would only take the time of an ascent that gains quickly, or repeat its first turns."""
        leading = [ascent for ascent in self._ascents() if ascent.best.score >= snapshot.best]
        if any(map(self._is_steep, leading)) or self._begins_a_steep_ascent():
            return self.schedule.steep_free_slots
        return self.schedule.large_free_slots if self._only_ascends() else 0

    def _is_steep(self, ascent: Ascent) -> bool:
        tuning = self.tuning.ascent
        return ascent.recent_gain(tuning) > self.schedule.steep_gain * mesh_size(ascent.best, tuning)

    def _begins_a_steep_ascent(self) -> bool:
        """A raw seed has much to gain, and so has a large fan."""
        drafts = [(work.rule, work.stage) for work in self.open_work if isinstance(work.stage, Drafting)]
        ascending = [draft for rule, draft in drafts if rule in self.rules and self.rules[rule].ascends]
        return any(not draft.is_settled or self._only_ascends() for draft in ascending)

    def _proof_of_an_ascent(self, snapshot: Snapshot) -> Candidate | None:
        """So that a run that is stopped has what a long ascent has reached."""
        if snapshot.best_finishing > snapshot.best_proved:
            return None
        since_the_last = len(self.fans.candidates) - self.fans.members[0].candidate
        spread = self.schedule.proof_gain_at_once - self.schedule.proof_gain_at_last
        threshold = self.schedule.proof_gain_at_last + spread * self.schedule.proof_fading**since_the_last
        for work in self.open_work:
            if not isinstance(work.stage, Ascending):
                continue
            recent_gain = work.stage.ascent.recent_gain(self.tuning.ascent)
            if recent_gain >= self.schedule.proof_gain_at_once:
                continue
            best = work.stage.ascent.best
            least_gain = threshold * mesh_size(best, self.tuning.ascent) + self.schedule.proof_steps * recent_gain
            is_leading = best.score >= snapshot.best_relaxed
            is_ahead = best.score > (1 + least_gain) * snapshot.best_proved
            if is_leading and is_ahead and not self._is_known(best.partition.key):
                return Candidate(work.rule, work.parent, Solving.of(best), snapshot)
        return None

    def _draft(self, snapshot: Snapshot) -> Candidate:
        rng = np.random.default_rng((self.options.seed, self.checkpoint.planned))
        member = self.fans.members[0]
        rule = ASCENT if self._only_ascends() else self._drawn_rule(rng)
        tried = tuple(self.fans.candidates["key"][-self.schedule.remembered_keys :].tolist())
        parent = self._parent(member.solved)
        drafting = Drafting(parent, self._draft_seed(), tried, is_settled=self._has_ascended())
        return Candidate(rule, member.candidate, drafting, snapshot, parent.score if parent is member.solved else 0.0)

    def _parent(self, proved: Solved) -> Solved:
        """A candidate that is well ahead will replace the proved set before a new one ends."""
        best = self._best_so_far()
        return best if best.score > self.schedule.lead * proved.score else proved

    def _drawn_rule(self, rng: np.random.Generator) -> str:
        """In proportion to each rule's recent gain for its cost. An untried rule goes by its prior reward."""
        rules = self.rules
        rates = _gain_rates(rules, self.fans.tallies, self.schedule.prior_tries)
        chances = self.schedule.exploration / len(rates) + (1 - self.schedule.exploration) * rates / rates.sum()
        if self.fans.members[0].solved.partition.pieces < self.schedule.full_share * self.pieces:
            inserts = np.array([isinstance(rule, Insert) for rule in rules.values()], float)
            chances = (chances + inserts / max(1, inserts.sum())) / (1 + inserts.any())
        return list(rules)[rng.choice(len(rules), p=chances)]

    def _draft_seed(self) -> tuple[int, ...]:
        return self.options.seed, self.checkpoint.planned, 1

    # What the decisions rest on.

    @property
    def _memory(self) -> FanMemory:
        memory: FanMemory = self.checkpoint.memory
        return memory

    def _snapshot(self) -> Snapshot:
        scores = [(best.score, work.stage) for work in self.open_work if (best := best_relaxed(work.stage))]
        return Snapshot(
            self.pieces,
            best_proved=self.fans.members[0].solved.score if self.fans.members else 0.0,
            best_relaxed=max((score for score, _ in scores), default=0.0),
            best_finishing=max((score for score, stage in scores if not isinstance(stage, Ascending)), default=0.0),
        )

    def _best_so_far(self) -> Solved:
        """Among the proved set and the relaxed ones that are under way."""
        under_way = filter(None, (best_relaxed(work.stage) for work in self.open_work))
        return max((self.fans.members[0].solved, *under_way), key=lambda solved: solved.score)

    def _ascents(self) -> list[Ascent]:
        return [work.stage.ascent for work in self.open_work if isinstance(work.stage, Ascending)]

    def _is_costly(self, pieces: int) -> bool:
        """A seed for the integral is solved in one go, whatever its size."""
        fan_problem = self.fans.fan_problem
        assert fan_problem is not None
        seeds = self.tuning.seeds
        is_large = fan_problem.model.n >= seeds.costly_states and pieces > seeds.costly_pieces
        return is_large and fan_problem.domain is None

    def _only_ascends(self) -> bool:
        """On a large fan, trying another rule costs too much while the plain ascent pays."""
        is_costly = self._is_costly(self.fans.members[0].solved.partition.pieces)
        is_large = is_costly and self.pieces > self.schedule.large_pieces
        tally = self.fans.tallies.get(ASCENT, Tally())
        is_paying = tally.tried < self.schedule.tries_to_pay * (1 + tally.kept)
        return ASCENT in self.rules and is_large and is_paying

    def _has_ascended(self) -> bool:
        """Whether the best fans have had their rays turned, and so are no longer raw seeds."""
        ascending = [name for name, rule in self.rules.items() if rule.ascends]
        if any(self.fans.tallies.get(name, Tally()).tried for name in ascending):
            return True
        is_costly = self._is_costly(self.fans.members[0].solved.partition.pieces)
        return is_costly or any(ascent.is_settled for ascent in self._ascents())

    # Observing.

    def observe(self, work: Candidate, result: tuple[Stage | CandidateResult, float] | Failure) -> Sequence[Proposal]:
        if isinstance(result, Failure):
            outcome = Outcome.GIVEN_UP if result.given_up else Outcome.FAILED
            result = CandidateResult(outcome, partition_of(work.stage)), 0.0
        reached, seconds = result
        work = replace(work, seconds=work.seconds + seconds)
        if self._repeats_another(work.stage, reached):
            reached = CandidateResult(Outcome.BEATEN)
        if isinstance(reached, CandidateResult):
            self._record(work, reached)
            return []
        lag = self.schedule.proof_lag * len(self.open_work) if isinstance(reached, Proving) else 0
        return [Proposal(replace(work, stage=reached, snapshot=self._snapshot()), lag)]

    def _repeats_another(self, stage: Stage, reached: Stage | CandidateResult) -> bool:
        """Whether an ascent has ended on a partition that another candidate has found."""
        if not isinstance(stage, Drafting | Ascending) or not isinstance(reached, Solving):
            return False
        return reached.relaxed is not None and self._is_known(reached.partition.key)

    def _is_known(self, key: int, in_any_stage: bool = False) -> bool:
        """Whether the partition is in the log, or on its way there. An ascent may end where it was last proved."""
        stages = [work.stage for work in self.open_work if in_any_stage or isinstance(work.stage, FINISHING)]
        fans = (stage.parent.partition if isinstance(stage, Drafting) else partition_of(stage) for stage in stages)
        return key in self.fans.candidates["key"] or any(fan.key == key for fan in fans if fan)

    def _record(self, work: Candidate, result: CandidateResult) -> None:
        fans = self.fans
        self.checkpoint.memory = replace(self._memory, ended=self._memory.ended + 1)
        tally = fans.tallies.setdefault(work.rule, Tally())
        tally.seconds += work.seconds
        tally.recent_tries += 1
        if result.partition is None:
            return
        if result.kept is None and self._is_known(result.partition.key, in_any_stage=True):
            return
        tally.tried += 1
        self._credit(work, result, tally)
        if result.solved is not None and result.kept is not None:
            tally.kept += 1
            tally.gain += self.block.offer("piecewise", result.kept)
            if not fans.members or result.solved.score > fans.members[0].solved.score:
                fans.members = [Member(len(fans.candidates), result.solved)]
            bound = self.block.first_bound
            fans.close_enough |= bound is not None and result.volume >= self.tuning.close_enough * bound.volume
        row = (
            len(fans.history),
            list(fans.tallies).index(work.rule),
            result.outcome,
            work.parent,
            result.partition.key,
            result.partition.pieces,
            work.seconds,
            result.kept.volume if result.kept else result.volume,
        )
        fans.candidates = np.append(fans.candidates, np.array([row], CANDIDATE))

    def _credit(self, work: Candidate, result: CandidateResult, tally: Tally) -> None:
        """A move that beat its parent has paid, even where another paid more."""
        if work.parent < 0 or not self.fans.members:
            return
        best = self.fans.members[0].solved.score
        gain = result.score / (work.parent_score or best) - 1
        if gain > self.tuning.solving.least_gain:
            tally.recent_gain += gain * (1 if result.score > best else self.schedule.beaten_credit)

    def end_turn(self) -> None:
        if not self.fans.members:
            is_over = not self.open_work
        elif self.fans.is_seeded:
            is_over = self._memory.ended >= self.options.batch
        else:
            is_over = not any(work.rule in _SEED_RULES for work in self.open_work)
        if is_over:
            self._end_round()

    def _end_round(self) -> None:
        fans = self.fans
        number = len(fans.history)
        self.checkpoint.memory = replace(self._memory, ended=0)
        is_idle = not len(fans.candidates) or fans.candidates["round"][-1] < number
        if fans.members:
            fans.idle_rounds = fans.idle_rounds + 1 if is_idle else 0
        else:
            fans.idle_rounds = self._most_idle_rounds
        for tally in fans.tallies.values():
            tally.recent_tries *= self.schedule.fading
            tally.recent_gain *= self.schedule.fading
        if fans.members and all(leader.candidate != fans.members[0].candidate for leader in fans.leaders.values()):
            fans.leaders[number] = fans.members[0]
        self.log_round()


def _gain_rates(rules: Mapping[str, SearchRule], tallies: Mapping[str, Tally], prior_tries: int) -> Array:
    gains = np.array([tallies.get(name, Tally()).recent_gain for name in rules])
    tries = np.array([tallies.get(name, Tally()).recent_tries for name in rules])
    priors = np.array([rule.prior_reward for rule in rules.values()])
    mean = (gains.sum() + 1e-9) / (tries.sum() + 1)
    costs = np.sqrt([rule.cost for rule in rules.values()])
    return np.asarray((gains + prior_tries * mean * (priors / priors.mean())) / (tries + prior_tries) / costs)
