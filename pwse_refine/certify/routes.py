"""Several ways to prove one claim."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from pwse_refine.certify.verdict import Rejection
from pwse_refine.errors import NumericalError
from pwse_refine.systems.limits import Limits

Route = Callable[[], float]  # a proof, which returns its bound on the excess
BREAKDOWNS = (NumericalError, FloatingPointError, OverflowError, ZeroDivisionError, np.linalg.LinAlgError)


@dataclass(frozen=True, eq=False)
class Claim:
    """What a kind's proof is asked to show: that each state can be kept within `1 + growth` times the set."""

    growth: float
    search: bool  # whether to look for witnesses that the certificate lacks
    stated_limits: Limits  # the user's limits on the state, before any tolerance widened them


def first_that_holds(routes: Iterable[Route]) -> float:
    """If none does, the first rejection is the one to tell, and a breakdown only if there is nothing else."""
    failures: list[Rejection] = []
    for route in routes:
        try:
            return route()
        except Rejection as rejection:
            failures.append(rejection)
            if rejection.final:
                break
        except BREAKDOWNS as error:
            failures.append(Rejection("precision", f"the proof broke down: {error}"))
    told = min(failures, key=lambda failure: failure.verdict.failed == "precision")
    told.final = failures[-1].final
    raise told
