"""The work that the coordinator hands out. A job is a pure function of its fields and its context."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.reduction.reduced import Reduction
from pwse_refine.reduction.restoring import restored
from pwse_refine.refinement.fitting import Outcome
from pwse_refine.refinement.rules.base import SearchRule
from pwse_refine.refinement.stages import Drafting, Judged, Stage, Terms, partition_of
from pwse_refine.sdp.setting import Setting


class Job(Protocol):
    def __call__(self, context: Any, /) -> Any: ...


@dataclass(frozen=True)
class Failure:
    """What a job that gave no result returns instead."""

    reason: str
    given_up: bool = False


@dataclass(frozen=True, eq=False)
class Step:
    """A job that needs no context."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()

    def __call__(self, context: None) -> Any:
        return self.function(*self.arguments)


@dataclass(frozen=True, eq=False)
class Slice:
    """The next piece of work on a candidate. It returns the seconds that it took too."""

    stage: Stage
    terms: Terms
    rule: SearchRule | None

    def __call__(self, context: tuple[Setting, Reduction]) -> tuple[Stage | Judged, float]:
        began, (setting, reduction), stage = time.perf_counter(), context, self.stage
        try:
            found = (
                stage.by(self.rule, setting, self.terms) if isinstance(stage, Drafting) else stage(setting, self.terms)
            )
        except (NumericalError, np.linalg.LinAlgError):
            found = Judged(Outcome.FAILED, partition_of(stage))
        if isinstance(found, Judged) and found.kept is not None:
            kept = restored(reduction, found.kept)
            found = replace(found, kept=kept) if kept else Judged(Outcome.REJECTED, found.partition, found.volume)
        return found, time.perf_counter() - began
