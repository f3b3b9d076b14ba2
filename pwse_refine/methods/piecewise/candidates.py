"""A candidate partition that is under way, and the job that takes it one stage further."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.methods.piecewise.program.cuts import Cuts
from pwse_refine.methods.piecewise.program.duals import Duals
from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.program.fan_program import Multipliers
from pwse_refine.methods.piecewise.refinement import stages
from pwse_refine.methods.piecewise.refinement.edits import EditableFan
from pwse_refine.methods.piecewise.refinement.fitting import Fit, Outcome, Solved
from pwse_refine.methods.piecewise.refinement.local_ascent import Ascent
from pwse_refine.methods.piecewise.refinement.rules.base import SearchRule
from pwse_refine.methods.piecewise.refinement.stages import (
    CandidateResult,
    Drafting,
    Snapshot,
    Stage,
    partition_of,
)
from pwse_refine.numerics.geometry.fan import Fan
from pwse_refine.prepare.reduction.reduced import Reduction
from pwse_refine.prepare.reduction.restoring import restored
from pwse_refine.sets.fan_set import FanSet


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

    def __call__(self, context: tuple[FanProblem, Reduction]) -> tuple[Stage | CandidateResult, float]:
        began = time.perf_counter()
        fan_problem, reduction = context
        try:
            if isinstance(self.stage, Drafting):
                reached = self.stage.by(self.rule, fan_problem, self.snapshot)
            else:
                reached = self.stage(fan_problem, self.snapshot)
        except (NumericalError, np.linalg.LinAlgError):
            reached = CandidateResult(Outcome.FAILED, partition_of(self.stage))
        if isinstance(reached, CandidateResult) and reached.kept is not None:
            kept = restored(reduction, reached.kept)
            if kept:
                reached = replace(reached, kept=kept)
            else:
                reached = CandidateResult(Outcome.REJECTED, reached.partition, reached.volume)
        return reached, time.perf_counter() - began


# All that a candidate is made of, by the names that a checkpoint has for them.
STORED_TYPES: dict[str, type] = {
    "candidate": Candidate,
    "snapshot": Snapshot,
    "result": CandidateResult,
    "seeding": stages.Seeding,
    "drafting": stages.Drafting,
    "ascending": stages.Ascending,
    "solving": stages.Solving,
    "proving": stages.Proving,
    "ascent": Ascent,
    "solved": Solved,
    "fit": Fit,
    "fan": Fan,
    "editable fan": EditableFan,
    "fan set": FanSet,
    "cuts": Cuts,
    "multipliers": Multipliers,
    "duals": Duals,
}
