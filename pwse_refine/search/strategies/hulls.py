"""The search for a hull of ellipsoids. Each round solves all its chains again, for the gradient of its volume.

A round first surveys the boundary, and then solves one SDP for each chain. Each new chain ends in the old hull,
slightly shrunk. So the new hull is invariant wherever it holds that shrunk one. A job beside the next round checks
that, and proves it. The chains do not compete and do not wait for each other, so a round's jobs can all run at
once.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.geometry.polytopes import MOST_HULL_STATES
from pwse_refine.hulls.aiming import Survey, SurveyJob
from pwse_refine.hulls.certifying import Certified, CertifyJob
from pwse_refine.hulls.chains import Chain, member_quadrics
from pwse_refine.hulls.growing import ChainJob, Grown, Prices
from pwse_refine.hulls.pricing import elasticities
from pwse_refine.hulls.problem import HullProblem, obstacle
from pwse_refine.search.block import BlockState
from pwse_refine.search.checkpoint import Checkpoint
from pwse_refine.search.hull_results import HullResults
from pwse_refine.search.jobs import Failure, Job
from pwse_refine.search.steps.bound import BOUND
from pwse_refine.search.steps.ellipsoid import CENTRE
from pwse_refine.search.strategy import NOT_SOUGHT, Proposal, Strategy, Surroundings


@dataclass(frozen=True)
class HullTuning:
    fewest_states: int = 4  # below this a fan is better, so a hull is sought only if `--sets` names it
    share_beside_fans: float = 0.15  # of the fans' time, in four states
    share_when_behind: float = 0.2  # a further factor, if five times its recent gain would not make it the largest
    longest_chain: int = 22  # with few ellipsoids it is about the square root of their number
    first_chains: int = 3
    growth: int = 3  # of the number of chains in a round, until the budget is full
    rays_for_a_member: int = 4  # in a survey
    rays_in_a_job: int = 512
    rays_for_the_volume: int = 2048  # of a proved hull
    least_aim: float = 0.03  # each link is also drawn out evenly, by this share of the mean aim
    idle_chain: float = 0.15  # one that holds up less than this share of the mean gets a new patch
    # Each new chain ends in the old hull times `1 - shrinking`. The less that is, the larger the hull can get, and the
    # likelier that it cannot be proved. The search goes down this list when a proof has to leave out many chains.
    shrinkings: tuple[float, ...] = (0.02, 0.06, 0.15, 0.35, 0.99)
    cautious_shrinking: float = 0.35  # the least while chains are added, and where members are off the centre
    least_kept: float = 0.9  # a proof that keeps a smaller share of the chains has left out many
    proof_gain: float = 0.03  # a hull is proved if it has gained this much since the last proof, ...
    proof_rounds: int = 3  # ... or after this many rounds
    patience: int = 12  # rounds without a gain of `least_gain`, after which chains move only half as far
    least_gain: float = 0.002
    most_halvings: int = 3  # and then the search ends


TUNING = HullTuning()


@dataclass(frozen=True, eq=False)
class Memory:
    frame: Array  # in which the hull is round
    chains: tuple[Chain, ...] = ()
    surveys: tuple[Survey, ...] = ()  # of these chains, so far
    grown: tuple[Grown, ...] = ()  # their successors, so far
    has_begun: bool = False  # whether this round's surveys are planned
    caution: int = 0  # the place in `shrinkings`
    shrinking: float = 0.0  # for the chains of this round
    halvings: int = 0
    tried_volume: float = 0.0  # of the last hull that was sent to its proof
    tried_round: int = -1
    best_volume: float = 0.0  # of the last proved hull that was a gain
    best_round: int = 0
    ellipsoids: int = 0  # the budget for which the round under way was planned


@dataclass(frozen=True)
class Numbered:
    """Work that is made from the memory, which does not change while a round's jobs are open."""

    is_survey: bool
    number: int


class HullSearch(Strategy):
    """What it finds does not depend on `batch`."""

    stored_types = {
        "memory": Memory,
        "numbered": Numbered,
        "chain": Chain,
        "survey": Survey,
        "grown": Grown,
        "prices": Prices,
        "certify": CertifyJob,
        "certified": Certified,
    }

    def __init__(self, block: BlockState, checkpoint: Checkpoint, surroundings: Surroundings) -> None:
        super().__init__(block, checkpoint, surroundings)
        self._problem = self._posed()
        self.context = self._problem
        self._jobs: dict[Numbered, Job] = {}
        if self._problem is not None:
            checkpoint.memory = checkpoint.memory or Memory(np.eye(self._problem.model.n))
            if self._memory.ellipsoids != self.options.ellipsoids:
                self._plan_afresh()

    def _plan_afresh(self) -> None:
        """For another budget of ellipsoids."""
        memory = self._memory
        self.checkpoint.slots.clear()
        chains = memory.chains[: (self.options.ellipsoids - 1) // self._length]
        start = Memory(memory.frame, chains, caution=memory.caution, ellipsoids=self.options.ellipsoids)
        self.checkpoint.memory = start

    def _posed(self) -> HullProblem | None:
        block = self.block
        if not self.options.seeks("hull") or block.reduction is None or block.centred is None:
            return None
        n = block.centred.model.n
        has_maximal_set = n <= MOST_HULL_STATES and block.first_bound is not None and block.first_bound.maximal
        if self.options.sets is None and (n < TUNING.fewest_states or has_maximal_set):
            return None
        problem = HullProblem(block.reduction, block.centred)
        why = "it needs room for two ellipsoids" if self.options.ellipsoids < 2 else obstacle(problem)
        block.notes["hull"] = [f"There is no hull: {why}."] if why else []
        return None if why else problem

    @classmethod
    def can_start(cls, block: BlockState) -> bool:
        """In few states the first bound is quick, and may show that the polytope leaves nothing to gain."""
        has_few_states = block.centred is not None and block.centred.model.n <= MOST_HULL_STATES
        return (BOUND if has_few_states else CENTRE).name in block.steps

    @property
    def share(self) -> float:
        """It is less once the hull has stopped catching up with a larger set of another kind."""
        share = TUNING.share_beside_fans if self.block.fans.fan_problem and self.block.problem.n < 5 else 1.0
        volumes = self.block.hull.volumes if self.block.hull else np.zeros(0)
        if len(volumes) <= 2 * TUNING.proof_rounds:
            return share
        gain = max(0.0, volumes[-1] - volumes[-1 - TUNING.proof_rounds])
        rival = max((kept.volume for kind, kept in self.block.sets.items() if kind != "hull"), default=0.0)
        return share if volumes[-1] + 5 * gain >= rival else share * TUNING.share_when_behind

    @property
    def rounds(self) -> int:
        """A round counts once its hull has been through its proof, if that is due."""
        is_proving = any(isinstance(work, CertifyJob) for work in self.open_work)
        return self._solved_rounds - 1 - is_proving

    @property
    def finished(self) -> str | None:
        if self._problem is None:
            return NOT_SOUGHT
        return "the hull has stopped growing" if self._memory.halvings > TUNING.most_halvings else None

    @property
    def _memory(self) -> Memory:
        memory: Memory = self.checkpoint.memory
        return memory

    def _remember(self, **changes: Any) -> None:
        self.checkpoint.memory = replace(self._memory, **changes)

    @property
    def _solved_rounds(self) -> int:
        return len(self.block.hull or ())

    # Sizes.

    @property
    def _length(self) -> int:
        if self._memory.chains:
            return len(self._memory.chains[0].links)
        room = self.options.ellipsoids - 1
        return max(1, min(TUNING.longest_chain, round(1.1 * math.sqrt(room)), room))

    @property
    def _chain_count(self) -> int:
        """In the round under way."""
        most = max(1, (self.options.ellipsoids - 1) // self._length)
        return min(most, max(TUNING.first_chains, TUNING.growth * len(self._memory.chains)))

    @property
    def _survey_count(self) -> int:
        return math.ceil(
            TUNING.rays_for_a_member * (1 + len(self._memory.chains) * self._length) / TUNING.rays_in_a_job
        )

    # Jobs.

    def propose(self) -> Sequence[Proposal]:
        if self._memory.has_begun:
            return []
        self._remember(has_begun=True)
        return [Proposal(Numbered(True, number)) for number in range(self._survey_count)]

    def job(self, work: Numbered | CertifyJob) -> Job:
        if isinstance(work, CertifyJob):
            return work
        if work not in self._jobs:
            self._jobs |= self._survey_jobs() if work.is_survey else self._chain_jobs()
        return self._jobs[work]

    def _survey_jobs(self) -> dict[Numbered, Job]:
        memory = self._memory
        patches = math.ceil(self._chain_count / self._survey_count)
        return {
            Numbered(True, number): SurveyJob(
                memory.chains,
                memory.frame,
                TUNING.rays_in_a_job,
                patches,
                (self.options.seed, self._solved_rounds, number),
            )
            for number in range(self._survey_count)
        }

    def _chain_jobs(self) -> dict[Numbered, Job]:
        assert self._problem is not None
        memory = self._memory
        survey = Survey.joined(memory.surveys)
        quadrics = member_quadrics(self._problem, memory.chains)
        shrunk = np.r_[np.full(self._problem.model.n, 1 - memory.shrinking), 1]
        quadrics[1:] *= np.outer(shrunk, shrunk)
        size = min(len(quadrics), 2 * self._problem.model.n + 4)
        rng = np.random.default_rng((self.options.seed, self._solved_rounds))
        jobs: dict[Numbered, Job] = {}
        for number in range(self._chain_count):
            if number < len(memory.chains) and memory.chains[number].targets.shape[1] == size:
                targets = memory.chains[number].targets % len(quadrics)
            else:
                drawn = np.r_[0, 1 + rng.permutation(len(quadrics) - 1)[: size - 1]]
                targets = np.tile(drawn, (len(self._problem.outcomes), 1))
            jobs[Numbered(False, number)] = ChainJob(self._aims(survey, number), quadrics, targets)
        return jobs

    def _aims(self, survey: Survey, number: int) -> Array:
        """An old chain follows the gradient in its own links. A new or idle one aims its first link at a patch."""
        evenly = survey.moments.sum(axis=0) / len(survey.moments)
        evenly[-1] = evenly[:, -1] = 0
        if self._is_renewed(survey, number):
            aims = np.tile(TUNING.least_aim * self._length * evenly, (self._length, 1, 1))
            aims[0] = survey.patches[number] * survey.volume * self._length / len(survey.moments) * 0.6
        else:
            aims = self._moments_of(survey, number) + TUNING.least_aim * evenly
        aims[0, -1, -1] = 0  # so that the first link takes the factor 1
        return aims

    def _moments_of(self, survey: Survey, number: int) -> Array:
        return survey.moments[1 + number * self._length :][: self._length]

    def _is_renewed(self, survey: Survey, number: int) -> bool:
        count = len(self._memory.chains)
        return (
            number >= count
            or self._moments_of(survey, number)[:, -1, -1].sum() < TUNING.idle_chain * survey.volume / count
        )

    # Results.

    def observe(self, work: Numbered | CertifyJob, result: Any) -> Sequence[Proposal]:
        if isinstance(work, CertifyJob):
            self._take_proof(Certified(None, 0.0) if isinstance(result, Failure) else result)
            return []
        is_last = not any(isinstance(other, Numbered) for other in self.open_work)
        if work.is_survey:
            if not isinstance(result, Failure):
                self._remember(surveys=(*self._memory.surveys, result))
            return self._after_the_surveys() if is_last else []
        self._remember(grown=(*self._memory.grown, Grown() if isinstance(result, Failure) else result))
        return self._end_round() if is_last else []

    def proved_in(self, result: Any) -> VerifiedSet | None:
        return result.kept if isinstance(result, Certified) else None

    def _after_the_surveys(self) -> list[Proposal]:
        surveys = self._memory.surveys
        if not surveys:
            self._give_up("its boundary could not be surveyed")
            return []
        self._remember(surveys=(surveys * self._survey_count)[: self._survey_count])  # in place of any that failed
        assert self._problem is not None
        shrinking = TUNING.shrinkings[self._memory.caution]
        if not self._problem.symmetric or self._chain_count > len(self._memory.chains):
            shrinking = max(shrinking, TUNING.cautious_shrinking)
        self._remember(shrinking=shrinking)
        return [Proposal(Numbered(False, number)) for number in range(self._chain_count)]

    def _end_round(self) -> list[Proposal]:
        memory = self._memory
        survey = Survey.joined(memory.surveys)
        prices = [grown.prices for grown in memory.grown if grown.prices]
        if not prices:
            self._give_up("no chain could be solved")
            return []
        chains = tuple(filter(None, (self._successor(survey, number) for number in range(len(memory.grown)))))
        self._log(survey.volume, sum(prices[1:], prices[0]))
        self._remember(frame=survey.round_frame, chains=chains, surveys=(), grown=(), has_begun=False)
        self._jobs = {}
        number = self._solved_rounds - 1
        has_grown = len(chains) > len(memory.chains) or survey.volume > (1 + TUNING.proof_gain) * memory.tried_volume
        if not has_grown and number < memory.tried_round + TUNING.proof_rounds:
            return []
        self._remember(tried_volume=survey.volume, tried_round=number)
        is_full = len(chains) >= self._chain_count
        # Its turn comes after the next round's surveys and chains, all but the last.
        lag = self._survey_count + self._chain_count - 1
        return [
            Proposal(
                CertifyJob(chains, survey.round_frame, TUNING.rays_for_the_volume if is_full else TUNING.rays_in_a_job),
                lag,
            )
        ]

    def _successor(self, survey: Survey, number: int) -> Chain | None:
        """The chains form a convex set, so a part of the way to the new one is a chain too."""
        memory = self._memory
        old = memory.chains[number] if number < len(memory.chains) else None
        new = memory.grown[number].chain
        if old is None or new is None or self._is_renewed(survey, number):
            return new or old
        step = 0.5**memory.halvings
        return Chain(old.links + step * (new.links - old.links), new.targets)

    def _take_proof(self, certified: Certified) -> None:
        memory = self._memory
        self.block.offer("hull", certified.kept)
        number = self._solved_rounds
        if certified.share_kept < 1:  # the next hull is tried too
            self._remember(tried_volume=0.0)
        if certified.share_kept < TUNING.least_kept and len(memory.chains) >= self._chain_count:
            larger = (place for place, own in enumerate(TUNING.shrinkings) if own > memory.shrinking)
            self._remember(caution=next(larger, len(TUNING.shrinkings) - 1))
        if certified.kept and certified.kept.volume > (1 + TUNING.least_gain) * memory.best_volume:
            self._remember(best_volume=certified.kept.volume, best_round=number)
        elif number > memory.best_round + TUNING.patience:
            self._remember(halvings=memory.halvings + 1, best_round=number)

    @property
    def _unit_volume(self) -> float:
        assert self._problem is not None
        return self._problem.model.unit_volume * self._problem.reduction.quotient.unit_volume

    def _log(self, volume: float, prices: Prices) -> None:
        assert self._problem is not None
        row = HullResults(
            *(np.array([entry]) for entry in (volume * self._unit_volume, *elasticities(self._problem, prices)))
        )
        self.block.hull = self.block.hull + row if self.block.hull else row

    def _give_up(self, why: str) -> None:
        self._remember(halvings=TUNING.most_halvings + 1)
        if "hull" not in self.block.sets:
            self.block.notes["hull failure"] = [f"There is no hull: {why}."]
