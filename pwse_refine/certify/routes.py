"""A goal that needs witnesses, and the ways to try several."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from pwse_refine.certify.verdict import breakdown
from pwse_refine.check.arithmetic.rationals import rigorously
from pwse_refine.check.claim import Goal
from pwse_refine.check.errors import BROKE_DOWN, Rejection
from pwse_refine.check.problem.posed import PosedProblem
from pwse_refine.check.proof import Proof
from pwse_refine.check.sets import StatedSet
from pwse_refine.errors import InputError, NumericalError

_Prepared = TypeVar("_Prepared")
Route = Callable[[], object]  # it takes a step of the proof, or raises
BREAKDOWNS = (NumericalError, FloatingPointError, OverflowError, ZeroDivisionError, np.linalg.LinAlgError)


@dataclass(frozen=True, eq=False)
class ProofTask:
    """An open proof. For each set that the checker has read, `sets` has the one with queries and a certificate."""

    proof: Proof
    sets: Mapping[StatedSet, Any]
    search: bool  # whether to go beyond the way that the certificate shows
    growth: float = 0.0  # by which the goal has been relaxed, if it is for the tolerant verdict
    known: dict[tuple[object, object], Any] = field(default_factory=dict)  # the tasks of one graph share it

    @property
    def goal(self) -> Goal:
        return self.proof.goal

    @property
    def problem(self) -> PosedProblem:
        return self.goal.problem

    @property
    def safe(self) -> Any:
        return self.sets[self.goal.start]

    def after(self, lemma: str, **witnesses: Any) -> ProofTask:
        """For a lemma that leaves one goal, on the same sets."""
        (proof,) = self.proof.by(lemma, **witnesses)
        return replace(self, proof=proof)

    def for_each_set(self, prepare: Callable[[Any, Any], _Prepared]) -> list[_Prepared]:
        """`prepare(stated, safe)` for the goal's sets. It is worked out once for each."""
        for stated in self.goal.sets:
            if (prepare, stated) not in self.known:
                self.known[prepare, stated] = prepare(stated, self.sets[stated])
        return [self.known[prepare, stated] for stated in self.goal.sets]

    @property
    def views(self) -> dict[str, Any]:
        """The witnesses for coordinates in which each set is round."""
        return {"views": [{"frame": self.sets[stated].frame} for stated in self.goal.sets]}


def first_that_holds(routes: Iterable[Route]) -> None:
    """If none does, the first rejection is the one to tell, and a breakdown only if there is nothing else."""
    failures: list[Rejection] = []
    for route in routes:
        try:
            route()
            return
        except Rejection as rejection:
            failures.append(rejection)
            if rejection.final:
                break
        except BREAKDOWNS as error:
            failures.append(breakdown(error))
    told = min(failures, key=lambda failure: failure.failed == BROKE_DOWN)
    told.final = failures[-1].final
    raise told


@contextmanager
def explaining() -> Iterator[None]:
    try:
        with rigorously():
            yield
    except (*BREAKDOWNS, InputError) as error:
        raise breakdown(error) from None
