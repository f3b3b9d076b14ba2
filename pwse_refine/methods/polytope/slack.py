"""Choose the slack of vertex cutting, so that the polytope fills its budget of facets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from pwse_refine.errors import NumericalError

_WORK = 1.2e6  # for each facet of the budget
_FULL = 0.85  # of the budget
_LEAST_SLACK = 2e-6


class _Measured(Protocol):
    @property
    def volume(self) -> float: ...


_Found = TypeVar("_Found", bound=_Measured)


@dataclass(frozen=True, eq=False)
class Attempt(Generic[_Found]):
    """How the cutting with one slack ended: see `CutDown`. `found` is the result, if it closed within the budget."""

    facets: int
    closed: bool
    lost: bool
    work: float
    found: _Found | None


def fill_budget(
    attempt: Callable[[float, int, float], Attempt[_Found]], n: int, step: float, facets: int, enough: float = np.inf
) -> list[_Found]:
    """`attempt` takes the slack, and the most facets and work. `step` is the plant's relative step.

    Facets grow as the slack to the power `-(n - 1) / 2`, which tells the next slack to try.
    """
    slack = min(0.1, step / 8)
    too_small = 0.0
    too_large = 1.0
    found: list[_Found] = []
    whole = _WORK * max(facets, 200)
    left = whole
    for _ in range(12):
        try:
            cut = attempt(slack, 2 * facets + 100, max(left, whole / 2))
        except NumericalError:
            break
        left -= cut.work
        if cut.found is not None:
            found.append(cut.found)
        if cut.facets > facets and not cut.lost:
            too_small = slack
        else:
            too_large = slack
        wanted = _next_slack(slack, cut, n, facets)
        is_settled = len(found) > 1 and abs(found[-1].volume / found[-2].volume - 1) < 3e-4
        is_full = cut.closed and _FULL * facets < cut.facets <= facets
        has_enough = bool(found) and found[-1].volume >= enough
        if left < (cut.work if found else -whole) or is_settled or is_full or has_enough or wanted < _LEAST_SLACK:
            break
        slack = wanted if too_small < wanted < too_large else float(np.sqrt(too_small * too_large))
    return found


def _next_slack(slack: float, cut: Attempt[_Found], n: int, facets: int) -> float:
    if cut.lost:
        return slack / 4
    if not cut.closed:
        return 2 * slack
    return slack * max(0.15, float((cut.facets / facets / 0.95) ** (2 / max(1, n - 1))))
