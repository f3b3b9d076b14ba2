"""A candidate partition that is under way, and the job that takes it one stage further."""

from __future__ import annotations

import time
from collections import ChainMap
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pwse_refine.certify.verdict import Rejection
from pwse_refine.certify.verified import ProvedShare, VerifiedSet
from pwse_refine.errors import NumericalError
from pwse_refine.methods.piecewise.program.duals import Duals
from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.program.fan_program import Cuts, FanProgram, Multipliers, Solution
from pwse_refine.methods.piecewise.program.peak_search import Faces, PeakSearch
from pwse_refine.methods.piecewise.refinement import stages
from pwse_refine.methods.piecewise.refinement.annealing import Allowance
from pwse_refine.methods.piecewise.refinement.edits import EditableFan
from pwse_refine.methods.piecewise.refinement.fitting import Fit, Outcome, Solved, measured_volume
from pwse_refine.methods.piecewise.refinement.local_ascent import Ascent
from pwse_refine.methods.piecewise.refinement.rules.base import SearchRule
from pwse_refine.methods.piecewise.refinement.stages import (
    CandidateResult,
    Drafting,
    Proving,
    Separating,
    Snapshot,
    Solving,
    Stage,
    partition_of,
)
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.fan import Fan
from pwse_refine.prepare.reduction.reduced import Reduction
from pwse_refine.prepare.reduction.restoring import restored
from pwse_refine.search.jobs import Failure, Job
from pwse_refine.sets.fan_set import FanSet

_CELLS_IN_A_SHARE = 90  # at least. Each share repeats the part of the proof that is not divided.
_MOST_SHARES = 16
_LARGE_FAN = 1000  # cells, from which a search for violated directions takes as long as a solve
_SEARCH_SHARES = 8  # always, so that its result does not depend on the workers


@dataclass(frozen=True, eq=False)
class Candidate:
    rule: str
    parent: int  # the row in the log of the kept candidate that it stems from, or -1
    stage: Stage
    snapshot: Snapshot
    parent_score: float = 0.0  # if it set out from a proved set
    seconds: float = 0.0  # of its earlier jobs


@dataclass(frozen=True, eq=False)
class CandidateJob:
    """It returns the seconds that it took too."""

    stage: Stage
    snapshot: Snapshot
    rule: SearchRule | None
    kept: VerifiedSet | None = None  # the set of a proof, if its parts have run
    is_wide: bool = False  # whether the search has jobs for many workers
    answers: Mapping[Faces, tuple[Array, Array]] = field(default_factory=dict)  # of the parts of a search

    def parts(self, workers: int) -> list[Job]:
        """Shares of a search for violated directions; or those of a long proof, and the volume."""
        stage = self.stage
        if isinstance(stage, Separating):
            count = min(workers, _SEARCH_SHARES)
            return [_SearchJob(stage.solution.set, index, count) for index in range(count)]
        if not isinstance(stage, Proving) or not stage.is_due(self.snapshot) or stage.solved.partition.n < 4:
            return []
        count = min(workers, len(stage.C) // _CELLS_IN_A_SHARE, _MOST_SHARES)
        shares = [_ShareJob(stage.set, index, count) for index in range(count)]
        return [*shares, _VolumeJob(stage.set)] if count > 1 else []

    def given(self, results: list[Any]) -> CandidateJob:
        """If a share has failed, the whole proof runs. So its counterexamples do not depend on the workers."""
        if isinstance(self.stage, Separating):
            return replace(self, answers=dict(ChainMap(*(own for own in results if not isinstance(own, Failure)))))
        *shares, volume = results
        if isinstance(volume, float) and all(isinstance(share, ProvedShare) for share in shares):
            with suppress(Rejection):
                return replace(self, kept=VerifiedSet.of_shares(shares, volume))
        return self

    def __call__(self, context: tuple[FanProblem, Reduction]) -> tuple[Stage | CandidateResult, float]:
        began = time.perf_counter()
        fan_problem, reduction = context
        try:
            if isinstance(self.stage, Drafting):
                found = self.stage.by(self.rule, fan_problem, self.snapshot)
            elif isinstance(self.stage, Proving):
                found = self.stage(fan_problem, self.snapshot, self.kept)
            elif isinstance(self.stage, Separating):
                found = self.stage(fan_problem, self.snapshot, PeakSearch(_SEARCH_SHARES, dict(self.answers)))
            elif isinstance(self.stage, Solving) and self._shares_its_search(self.stage, fan_problem):
                found = self.stage.one_solve(fan_problem, self.snapshot)
            else:
                found = self.stage(fan_problem, self.snapshot)
        except (NumericalError, np.linalg.LinAlgError):
            found = CandidateResult(Outcome.FAILED, partition_of(self.stage))
        if isinstance(found, CandidateResult) and found.kept is not None:
            kept = restored(reduction, found.kept)
            found = (
                replace(found, kept=kept) if kept else CandidateResult(Outcome.REJECTED, found.partition, found.volume)
            )
        return found, time.perf_counter() - began

    def _shares_its_search(self, stage: Solving, fan_problem: FanProblem) -> bool:
        """With the integral as objective, the set that is searched is not the solution's own."""
        return self.is_wide and len(stage.partition.cells) >= _LARGE_FAN and fan_problem.domain is None


@dataclass(frozen=True, eq=False)
class _SearchJob:
    """It takes every `count`-th share."""

    found: FanSet
    index: int
    count: int

    def __call__(self, context: tuple[FanProblem, Reduction]) -> dict[Faces, tuple[Array, Array]]:
        separations = FanProgram(context[0], self.found.fan).separations
        search = PeakSearch(_SEARCH_SHARES)
        search.run(separations, self.found, among=slice(self.index, None, self.count))
        return search.answers


@dataclass(frozen=True, eq=False)
class _ShareJob:
    found: FanSet
    index: int
    count: int

    def __call__(self, context: tuple[FanProblem, Reduction]) -> ProvedShare:
        fan_problem, _ = context
        return ProvedShare.of(fan_problem.problem, fan_problem.exported(self.found, None), self.index, self.count)


@dataclass(frozen=True, eq=False)
class _VolumeJob:
    found: FanSet

    def __call__(self, context: tuple[FanProblem, Reduction]) -> float:
        return float(measured_volume(context[0], self.found))


# All that a candidate is made of, by the names that a checkpoint has for them.
STORED_TYPES: dict[str, type] = {
    "candidate": Candidate,
    "snapshot": Snapshot,
    "result": CandidateResult,
    "seeding": stages.Seeding,
    "drafting": stages.Drafting,
    "ascending": stages.Ascending,
    "annealing": stages.Annealing,
    "solving": stages.Solving,
    "separating": Separating,
    "solution": Solution,
    "proving": stages.Proving,
    "ascent": Ascent,
    "allowance": Allowance,
    "solved": Solved,
    "fit": Fit,
    "fan": Fan,
    "editable fan": EditableFan,
    "fan set": FanSet,
    "cuts": Cuts,
    "multipliers": Multipliers,
    "duals": Duals,
}
