"""The search for a hull of ellipsoids. Each round solves all its chains again, for the gradient of its volume.

A round has two halves. The first solves one SDP for each chain, which must end in the old hull, slightly shrunk. The
second surveys the new hull: it finds the next gradient, and checks that each chain ends inside. The jobs of a half do
not wait for each other. Proofs run beside later rounds, and the search never waits for one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pwse_refine.methods.ellipsoid.steps import CENTRE
from pwse_refine.methods.hull.aiming import SurveyedBoundary
from pwse_refine.methods.hull.certifying import Certified, CertifyJob
from pwse_refine.methods.hull.chains import Chains, GrowingHull
from pwse_refine.methods.hull.growing import ENTRIES_IN_A_BATCH, ChainDuals, ChainJob, Grown, Plan
from pwse_refine.methods.hull.pricing import elasticities
from pwse_refine.methods.hull.problem import HullProblem, obstacle
from pwse_refine.methods.hull.results import HullResults, log_round, volumes_by_round
from pwse_refine.methods.hull.steering import Steered
from pwse_refine.methods.hull.surveying import RAYS_IN_A_BUNDLE, Rays, Survey, SurveyJob
from pwse_refine.methods.hull.tuning import HullTuning
from pwse_refine.methods.piecewise.results import fan_results
from pwse_refine.methods.polytope.bound_steps import BOUND
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.polytopes import MOST_HULL_STATES
from pwse_refine.prepare.reduction.lines import unit_volume
from pwse_refine.search.block import BlockState
from pwse_refine.search.checkpoint import Checkpoint
from pwse_refine.search.jobs import Failure, Job
from pwse_refine.search.options import MOST_ELLIPSOIDS, Options
from pwse_refine.search.strategy import Proposal, Strategy, Surroundings
from pwse_refine.sets.piecewise import MOST_FAN_STATES

STOPPED_GROWING = "the hull has stopped growing"


@dataclass(frozen=True, eq=False)
class HullMemory:
    ellipsoids: int  # the budget for which the chains were planned
    chains: Chains
    frame: Array  # in which the hull before this one was round
    next_frame: Array  # the same for this one, once it is surveyed
    shrinkings: Array  # for each chain
    prices: ChainDuals | None = None  # of the solves that gave the chains. None if they are not new.
    surveys: tuple[Survey, ...] = ()  # of these chains, kept while the round limit holds the next round back
    level: int = 0
    level_round: int = 0  # the round in which the level began
    tried_volume: float = 0.0  # of the last hull that was sent to its proof
    tried_round: int = -1


class HullSearch(Strategy):
    """What it finds does not depend on `batch`, which only says into how many jobs each half is divided."""

    version = 2
    observes_together = True
    stored_types = {
        "memory": HullMemory,
        "chains": Chains,
        "survey job": SurveyJob,
        "survey": Survey,
        "rays": Rays,
        "steered": Steered,
        "chain job": ChainJob,
        "plan": Plan,
        "grown": Grown,
        "prices": ChainDuals,
        "certify job": CertifyJob,
        "certified": Certified,
    }

    def __init__(self, block: BlockState, checkpoint: Checkpoint, surroundings: Surroundings) -> None:
        super().__init__(block, checkpoint, surroundings)
        self._tuning: HullTuning = surroundings.tuning or HullTuning()
        self._arrived: list[Any] = []  # the results of one half, while they are being observed
        problem = _posed(block, self.options, self._tuning)
        self.is_sought = problem is not None
        if problem is not None:
            self._problem = problem
            if checkpoint.memory is None or self._memory.ellipsoids != self.options.ellipsoids:
                self._plan_afresh()
            self.context = GrowingHull(problem, self._memory.chains, self._memory.frame)

    def _plan_afresh(self) -> None:
        """At the start, and for another budget of ellipsoids."""
        problem = self._problem
        room = self.options.ellipsoids - 1
        before: HullMemory | None = self.checkpoint.memory
        none = Chains.none(problem, _first_length(room, self._tuning))
        chains, frame = (before.chains, before.frame) if before else (none, np.eye(problem.model.n))
        chains = chains[: room // chains.length] or none
        shrinkings = np.full(len(chains), self._tuning.first_shrinking)
        self.start_again(HullMemory(room + 1, chains, frame, frame, shrinkings, level_round=self._solved_rounds))

    @classmethod
    def can_start(cls, block: BlockState, options: Options) -> bool:
        """In few states the first bound is quick, and may show that the polytope leaves nothing to gain."""
        has_few_states = block.centred is not None and block.centred.model.n <= MOST_HULL_STATES
        return (BOUND if has_few_states and options.sets is None else CENTRE).name in block.steps

    @property
    def share(self) -> float:
        """It is less once the hull has stopped catching up with a larger set of another kind."""
        is_beside_fans = fan_results(self.block).fan_problem is not None and self.block.problem.n < MOST_FAN_STATES
        share = self._tuning.share_beside_fans if is_beside_fans else 1.0
        volumes = volumes_by_round(self.block)
        if len(volumes) <= 2 * self._tuning.patience:
            return share
        gain = max(0.0, volumes[-1] - volumes[-1 - self._tuning.patience])
        rival = max((kept.volume for kind, kept in self.block.sets.items() if kind != "hull"), default=0.0)
        return share if volumes[-1] + self._tuning.outlook * gain >= rival else share * self._tuning.share_when_behind

    @property
    def rounds(self) -> int:
        """A round counts once its hull has been through its proof, if that is due."""
        proving = (work.round for work in self.open_work if isinstance(work, CertifyJob))
        return min(proving, default=self._solved_rounds) - 1

    @property
    def finished(self) -> str | None:
        return STOPPED_GROWING if self._memory.level >= self._tuning.levels and not self.open_work else None

    @property
    def _memory(self) -> HullMemory:
        memory: HullMemory = self.checkpoint.memory
        return memory

    @property
    def _hull(self) -> GrowingHull:
        assert isinstance(self.context, GrowingHull)
        return self.context

    def _remember(self, **changes: Any) -> None:
        self.checkpoint.memory = replace(self._memory, **changes)

    @property
    def _solved_rounds(self) -> int:
        return len(volumes_by_round(self.block))

    # Proposing.

    def propose(self) -> Sequence[Proposal]:
        is_done = self._memory.level >= self._tuning.levels or self._solved_rounds > self.most_rounds
        if is_done or self._is_in_a_half():
            return []
        return self._chain_jobs() if self._memory.surveys else self._survey_jobs()

    def job(self, work: SurveyJob | ChainJob | CertifyJob) -> Job:
        return work

    def use_for(self, workers: int) -> str | None:
        """A worker solves whole chains, and each should get two or more."""
        length = self._memory.chains.length
        options = []
        if workers > self.options.batch:
            options.append(f"--batch {2 * workers}")
        if workers > 2 and workers * length > self.options.ellipsoids:
            options.append(f"--ellipsoids {min(MOST_ELLIPSOIDS, 2 * workers * length + 1)}")
        return " ".join(options) or None

    def _is_in_a_half(self) -> bool:
        return any(not isinstance(work, CertifyJob) for work in self.open_work)

    def _divided(self, count: int, most_jobs: int) -> list[Array]:
        return np.array_split(np.arange(count), min(most_jobs, 2 * self.options.batch))

    @property
    def _fewest_jobs(self) -> int:
        """Small programs are quicker together, so a worker gets one job of them. The batch is twice the workers."""
        return math.ceil(self.options.batch / 2) if self.options.batch > Options.batch else 2

    def _survey_jobs(self) -> list[Proposal]:
        memory = self._memory
        members = len(memory.chains) * memory.chains.length
        rays_for_a_member = self._tuning.rays_for_a_member * self._problem.model.n
        rays = max(self._tuning.fewest_rays, rays_for_a_member * members) * 2**memory.level
        count = math.ceil(rays / RAYS_IN_A_BUNDLE)
        seed = self.options.seed, self._solved_rounds
        jobs = min(count, max(math.ceil(count / self._tuning.bundles_in_a_job), self._fewest_jobs))
        parts = zip(self._divided(count, jobs), self._divided(len(memory.chains), jobs), strict=True)
        return [Proposal(SurveyJob(seed, bundles, chains)) for bundles, chains in parts]

    def _chain_jobs(self) -> list[Proposal]:
        plans = self._plans(self._boundary(self._memory.surveys))
        self._remember(surveys=())
        batches = math.ceil(len(plans) * self._problem.newton_entries(self._memory.chains.length) / ENTRIES_IN_A_BATCH)
        parts = self._divided(len(plans), min(len(plans), max(batches, self._fewest_jobs)))
        return [Proposal(ChainJob(tuple(plans[k] for k in part))) for part in parts]

    def _boundary(self, surveys: Sequence[Survey]) -> SurveyedBoundary:
        return SurveyedBoundary(self._hull, [bundle for survey in surveys for bundle in survey.bundles])

    def _plans(self, boundary: SurveyedBoundary) -> list[Plan]:
        """An old chain follows the gradient in its own links. A new or idle one aims its first link at a patch."""
        memory = self._memory
        old = len(memory.chains)
        length = memory.chains.length
        most = (memory.ellipsoids - 1) // length
        count = min(
            most, math.ceil(max(self._tuning.first_chains, self._tuning.first_share * most, self._tuning.growth * old))
        )
        evenly = boundary.whole_moment() / count
        evenly[-1] = evenly[:, -1] = 0
        moments = boundary.link_moments()
        is_kept = moments[..., -1, -1].sum(axis=1) * old >= self._tuning.idle_chain
        stiffness = self._tuning.stiffness * 2**memory.level
        plans = [
            Plan(int(k), moments[k] + self._tuning.least_aim * evenly / length, float(memory.shrinkings[k]), stiffness)
            for k in np.flatnonzero(is_kept)
        ]
        new = [*np.flatnonzero(~is_kept).tolist(), *range(old, count)]
        rng = np.random.default_rng((self.options.seed, self._solved_rounds))
        for number, patch in zip(new, boundary.patches(len(new), rng), strict=True):
            aims = np.tile(self._tuning.least_aim_when_new * evenly, (length, 1, 1))
            aims[0] = patch / count
            plans.append(Plan(number, aims, self._tuning.first_shrinking, 0.0))
        return plans

    # Observing.

    def observe(self, work: SurveyJob | ChainJob | CertifyJob, result: Any) -> Sequence[Proposal]:
        if isinstance(work, CertifyJob):
            self.block.offer("hull", None if isinstance(result, Failure) else result.kept)
            return []
        self._arrived.append(result)
        if self._is_in_a_half():
            return []
        results = self._arrived
        self._arrived = []
        if isinstance(work, SurveyJob):
            return self._take_surveys(results)
        self._take_chains([grown for of_job in results if not isinstance(of_job, Failure) for grown in of_job])
        return []

    def _take_chains(self, solved: list[Grown]) -> None:
        """A chain that could not be solved stays as it was."""
        memory = self._memory
        if not solved:
            self._give_up("no chain could be solved")
            return
        by_number = {k: memory.chains[k : k + 1] for k in range(len(memory.chains))}
        by_number |= {grown.number: grown.chain for grown in solved}
        chains = Chains.joined(list(by_number.values()))
        added = np.full(len(chains) - len(memory.chains), self._tuning.first_shrinking)
        prices = sum((grown.prices for grown in solved[1:]), solved[0].prices)
        shrinkings = np.r_[memory.shrinkings, added]
        if len(chains) == len(memory.chains) and self._is_too_long(chains, prices):
            chains = chains.halved()
            shrinkings = np.repeat(shrinkings, 2)
            self._remember(level=0, level_round=self._solved_rounds)
        self._remember(chains=chains, frame=memory.next_frame, shrinkings=shrinkings, prices=prices)
        self.context = GrowingHull(self._problem, chains, memory.next_frame)

    def _is_too_long(self, chains: Chains, prices: ChainDuals) -> bool:
        """Halving can lose much volume at first, so it waits until the long chains gain little."""
        tuning = self._tuning
        if len(self._problem.model.A) == 1 or chains.length < 2 * tuning.shortest_chain:
            return False
        volumes = volumes_by_round(self.block)[self._memory.level_round :][-1 - tuning.patience :]
        has_slowed = len(volumes) > tuning.patience and volumes[-1] < (1 + tuning.slow_gain) * volumes.min()
        return has_slowed and prices.end < tuning.cheap_end * (prices.end + prices.limits.sum())

    def _take_surveys(self, surveys: list[Survey | Failure]) -> list[Proposal]:
        memory = self._memory
        done = tuple(survey for survey in surveys if isinstance(survey, Survey))
        if not done:
            self._give_up("its boundary could not be surveyed")
            return []
        boundary = self._boundary(done)
        self._remember(surveys=done, next_frame=boundary.round_frame())
        if memory.prices is None:
            return []
        self._log(boundary.volume, memory.prices)
        proofs = []
        if len(done) == len(surveys):
            ends = Steered.stacked([end for survey in done for end in survey.ends])
            self._adapt_shrinkings(ends.are_held)
            proofs = self._proof(boundary.volume, ends)
        self._check_for_a_stall()
        return proofs

    def _adapt_shrinkings(self, is_inside: Array) -> None:
        factors = np.where(is_inside, self._tuning.after_ending_inside, self._tuning.after_ending_outside)
        self._remember(shrinkings=(self._memory.shrinkings * factors).clip(*self._tuning.shrinkings))

    def _proof(self, volume: float, ends: Steered) -> list[Proposal]:
        memory = self._memory
        number = self._solved_rounds - 1
        has_gained = volume > (1 + self._tuning.proof_gain) * memory.tried_volume
        is_due = number >= memory.tried_round + self._tuning.proof_rounds
        if ends.are_held.mean() < self._tuning.least_inside or not (has_gained or is_due):
            return []
        self._remember(tried_volume=volume, tried_round=number)
        is_full = (len(memory.chains) + 1) * memory.chains.length >= memory.ellipsoids
        rays = self._tuning.rays_for_the_volume if is_full else self._tuning.fewest_rays
        return [Proposal(CertifyJob(number, memory.chains, ends, memory.shrinkings, memory.next_frame, rays), lag=None)]

    def _check_for_a_stall(self) -> None:
        memory = self._memory
        volumes = volumes_by_round(self.block)[memory.level_round :][-2 * self._tuning.patience :]
        earlier, later = volumes[: self._tuning.patience], volumes[self._tuning.patience :]
        if len(later) == self._tuning.patience and later.mean() < (1 + self._tuning.least_gain) * earlier.mean():
            self._remember(level=memory.level + 1, level_round=self._solved_rounds)

    def _log(self, volume: float, prices: ChainDuals) -> None:
        problem = self._problem
        volume *= problem.model.unit_volume * unit_volume(problem.reduction.quotient)
        row = HullResults(*(np.array([entry]) for entry in (volume, *elasticities(problem, prices))))
        log_round(self.block, row)

    def _give_up(self, why: str) -> None:
        self._remember(level=self._tuning.levels)
        self.block.note_missing("hull", f"There is no hull: {why}.")


def _posed(block: BlockState, options: Options, tuning: HullTuning) -> HullProblem | None:
    """None if no hull is sought. If none can be grown, the block gets a note."""
    if not options.seeks("hull") or block.reduction is None or block.centred is None:
        return None
    n = block.centred.model.n
    has_maximal_set = n <= MOST_HULL_STATES and block.first_bound is not None and block.first_bound.maximal
    if options.sets is None and (n < tuning.fewest_states or has_maximal_set):
        return None
    problem = HullProblem(block.reduction, block.centred, tuning=tuning)
    why = "it needs room for two ellipsoids" if options.ellipsoids < 2 else obstacle(problem)
    block.notes["hull"] = [f"There is no hull: {why}."] if why else []
    return None if why else problem


def _first_length(room: int, tuning: HullTuning) -> int:
    return max(1, min(tuning.longest_chain, round(tuning.length_for_a_root * math.sqrt(room)), room))
