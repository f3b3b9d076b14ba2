"""The work that the coordinator hands out. A job is a pure function of its fields and the setting."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.errors import NumericalError
from pwse_refine.refinement.edits import EditableFan
from pwse_refine.refinement.fitting import Fit, Outcome, Solved, fit, solved, warm
from pwse_refine.refinement.rules.base import incumbent
from pwse_refine.refinement.seeds import NormalFan, seed_fan
from pwse_refine.sdp.fan_program import FanProgram
from pwse_refine.sdp.setting import Setting
from pwse_refine.sets.fan_set import FanSet

LEAST_GAIN = 1e-4  # smaller gains are not worth a proof


class Job(Protocol):
    def __call__(self, setting: Any, /) -> Any: ...


@dataclass(frozen=True)
class Failure:
    """What a job that gave no result returns instead."""

    reason: str
    given_up: bool = False


@dataclass(frozen=True, eq=False)
class Step:
    """A job of round 0 that runs before there is a setting."""

    function: Any
    arguments: tuple[Any, ...]

    def __call__(self, setting: None) -> Any:
        return self.function(*self.arguments)


@dataclass(frozen=True, eq=False)
class Seed:
    facets: Array | None  # None for the kernel's
    pieces: int
    by_volume: bool

    def __call__(self, setting: Setting) -> NormalFan | None:
        facets = setting.kernel if self.facets is None else self.facets
        return seed_fan(setting, facets, self.pieces, self.by_volume)


@dataclass(frozen=True, eq=False)
class Result:
    outcome: Outcome
    volume: float
    score: float
    seconds: float
    solved: Solved | None = None
    kept: VerifiedSet | None = None


@dataclass(frozen=True, eq=False)
class Solve:
    """It starts from its parent's set or, for a seed, from the polytope with these heights on the rays."""

    partition: EditableFan
    start: Solved | Array
    rival: float = 0.0  # a score that another candidate of the round has reached, or is about to
    pieces: int = 0  # the run's budget, so that the worker finds the parent's tables again

    def __call__(self, setting: Setting) -> Result:
        began, result = time.perf_counter(), Fit(Outcome.FAILED, 0.0)
        try:
            program = FanProgram(setting, self.partition)
            result = self._fit(setting, program)
        except (NumericalError, np.linalg.LinAlgError):
            pass
        found = solved(program, self.partition, result) if result.outcome is Outcome.KEPT else None
        return Result(result.outcome, result.volume, result.score, time.perf_counter() - began, found, result.kept)

    def _fit(self, setting: Setting, program: FanProgram) -> Fit:
        if not isinstance(self.start, Solved):
            start = FanSet.polytope(program.fan, self.start)
            program.start(start)
            return fit(setting, program, start, self.rival)
        parent = incumbent(setting, self.start, self.pieces)
        warm(program, parent.set, self.start.cut_directions, self.start.cut_modes)
        return fit(
            setting, program, parent.set, max(self.rival, self.start.score * (1 + LEAST_GAIN)), parent.volume_model
        )
