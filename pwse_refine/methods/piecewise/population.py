"""The search for a partition, with a population in the slots that a few ascents have no use for.

Ascents all stay close to the best set, so more of them only find its optimum again. The members of a population follow
an annealing schedule instead. They grow past the budget of pieces and take long steps, then drop the cells that they
miss least, and take short ones. Most steps lose a little. The worst members are replaced by copies of the best.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pwse_refine.methods.piecewise.candidates import Candidate
from pwse_refine.methods.piecewise.program.size import affordable_cells
from pwse_refine.methods.piecewise.refinement.annealing import Allowance
from pwse_refine.methods.piecewise.refinement.fitting import Solved
from pwse_refine.methods.piecewise.refinement.local_ascent import mesh_size
from pwse_refine.methods.piecewise.refinement.stages import (
    CELLS_IN_A_JOB,
    LEAST_GAIN,
    Annealing,
    CandidateResult,
    Snapshot,
    Solving,
    Stage,
)
from pwse_refine.methods.piecewise.strategy import ASCENT, FanSearch


@dataclass(frozen=True)
class PopulationTuning:
    fewest: int = 4  # with room for fewer members, there is no population
    replaced: float = 0.4  # a member in this share of the worst is replaced
    copied: float = 0.3  # by a copy of one in this share of the best
    far_ahead: float = 0.005  # or of another candidate that leads by this gain, times `mesh_size`
    extra_pieces: float = 0.2  # the most by which a member may pass the budget, as a share of it
    # The schedule: the steps at which its phases end, the share of the extra pieces there, and the temperature.
    steps: tuple[int, ...] = (0, 5, 12, 19)
    fullness: tuple[float, ...] = (1, 1, 0, 0)
    temperatures: tuple[float, ...] = (0.5, 0.5, 0.25, 0.1)


TUNING = PopulationTuning()


def population_size(open_jobs: int) -> int:
    """The other slots are for proofs, and for the rules' own candidates."""
    size = open_jobs - 4 - open_jobs // 16
    return size if size >= TUNING.fewest else 0


class PopulationSearch(FanSearch):
    """With a narrow batch it has no population, and is the plain search."""

    def _spare_work(self, snapshot: Snapshot) -> Candidate | None:
        leader = self.fans.members[0]
        if proof := self._proof_of_a_member(leader.candidate, snapshot):
            return proof
        if ASCENT not in self.rules or not self._is_short() or not self._has_ascended():
            return None
        return self._new_member(self._best_so_far(), leader.candidate, snapshot)

    def _local_work(self) -> list[Candidate]:
        return [work for work in self.open_work if not isinstance(work.stage, Annealing)]

    def _from_unproved_seed(self, best: Solved) -> Candidate | None:
        return self._new_member(best, -1, self._snapshot()) if self._is_short() else super()._from_unproved_seed(best)

    def _reviewed(self, work: Candidate, reached: Stage | CandidateResult) -> Stage | CandidateResult:
        return self._selected(reached) if isinstance(reached, Annealing) else super()._reviewed(work, reached)

    def _new_member(self, best: Solved, parent: int, snapshot: Snapshot) -> Candidate:
        """A copy of one of the best members; or of `best`, if that has left them far behind."""
        allowance = self._allowance()
        ranked = sorted(self._stepped_members(), key=allowance.merit, reverse=True)
        if ranked and allowance.merit(ranked[0]) > (1 - TUNING.far_ahead * mesh_size(best)) * best.score:
            rng = np.random.default_rng((self.options.seed, self.checkpoint.planned))
            best = ranked[rng.integers(max(1, int(TUNING.copied * len(ranked))))]
        return Candidate(ASCENT, parent, Annealing(best, allowance, self._step_seed(), is_copy=True), snapshot)

    def _selected(self, member: Annealing) -> Annealing | CandidateResult:
        """The next step of a member that has just taken one, or its end."""
        assert self.fans.fan_problem is not None
        allowance = self._allowance()
        others = self._stepped_members()
        count = len(self._members())
        behind = sum(allowance.merit(other) <= allowance.merit(member.current) for other in others)
        # A fresh copy counts as behind it, so that no more than the share is replaced when all lose together.
        copies = count - len(others)
        is_among_the_worst = behind + copies < TUNING.replaced * count or (others and not behind)
        has_room = 0 < count < population_size(self.width)  # a run may be resumed with a narrower batch
        if is_among_the_worst or not has_room:
            return member.ended(self.fans.fan_problem, self._snapshot())
        return replace(member, allowance=allowance, seed=self._step_seed())

    def _proof_of_a_member(self, parent: int, snapshot: Snapshot) -> Candidate | None:
        """Of the best one that fits the budget, if it beats all sets that are proved or on their way."""
        to_beat = max(snapshot.best_proved, snapshot.best_finishing) * (1 + 3 * LEAST_GAIN)
        ahead = [own for own in self._stepped_members() if own.score > to_beat and own.partition.fits(self.pieces)]
        untried = [own for own in ahead if own.partition.key not in self.fans.candidates["key"]]
        best = max(untried, key=lambda solved: solved.score, default=None)
        return None if best is None else Candidate(ASCENT, parent, Solving.of(best), snapshot)

    def _members(self) -> list[Annealing]:
        return [work.stage for work in self.open_work if isinstance(work.stage, Annealing)]

    def _stepped_members(self) -> list[Solved]:
        """If fresh copies were copied again, a fan that no step improves would fill the population."""
        return [member.current for member in self._members() if not member.is_copy]

    def _is_short(self) -> bool:
        return len(self._members()) < population_size(self.width)

    def _step_seed(self) -> tuple[int, ...]:
        return self.options.seed, self.checkpoint.planned, 2

    def _allowance(self) -> Allowance:
        """All members are at the same point of the schedule, so that their scores can be compared."""
        assert self.fans.fan_problem is not None
        size = self.pieces / CELLS_IN_A_JOB
        steps_in_a_job = int(np.clip(1 / size, 1, 3))
        step = self.checkpoint.planned // self.width * steps_in_a_job % (TUNING.steps[-1] + 1)
        # A step changes less of a large fan, so that may grow less.
        extra = TUNING.extra_pieces * max(1.0, size) ** -0.6 * np.interp(step, TUNING.steps, TUNING.fullness)
        model = self.fans.fan_problem.model
        affordable = max(self.pieces, affordable_cells(model.n, len(model.A), 2 * self.pieces))
        temperature = float(np.interp(step, TUNING.steps, TUNING.temperatures))
        return Allowance(min(affordable, round(self.pieces * (1 + extra))), temperature)
