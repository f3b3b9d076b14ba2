"""Several ways to prove one claim."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from pwse_refine.certify.proof.centre import prove_held_still
from pwse_refine.certify.proof.frame import ProofFrame, View
from pwse_refine.certify.verdict import BROKE_DOWN, Rejection, breakdown
from pwse_refine.errors import InputError, NumericalError
from pwse_refine.problem.contraction import contracted
from pwse_refine.problem.limits import Limits
from pwse_refine.problem.problem import Problem
from pwse_refine.sets.base import ConvexSet

_Prepared = TypeVar("_Prepared")
Route = Callable[[], float]  # a proof, which returns its bound on the excess
BREAKDOWNS = (NumericalError, FloatingPointError, OverflowError, ZeroDivisionError, np.linalg.LinAlgError)


@dataclass(frozen=True, eq=False)
class Claim:
    """What a kind's proof is asked to show: that each mode can take the set into `1 + growth` times its end.

    An end is the set of the node that the mode's edge leads to. Without a graph, it is the set itself.
    """

    ends: Sequence[Any]  # for each mode, a set of the same kind
    growth: float
    search: bool  # whether to look for witnesses that the certificate lacks
    stated_limits: Limits  # the user's limits on the state, before any tolerance widened them
    known: dict[tuple[object, object], Any] = field(default_factory=dict)  # the claims of one graph share it

    def prepared(self, prepare: Callable[[Any], _Prepared], safe: object) -> _Prepared:
        """`prepare(safe)`, worked out once for each set."""
        if (prepare, safe) not in self.known:
            self.known[prepare, safe] = prepare(safe)
        result: _Prepared = self.known[prepare, safe]
        return result

    def prepared_ends(self, prepare: Callable[[Any], _Prepared]) -> list[_Prepared]:
        return [self.prepared(prepare, end) for end in self.ends]


def view_of(safe: ConvexSet) -> View:
    return View(safe.exact_center, safe.frame)


def proof_frame_of(problem: Problem, safe: ConvexSet, claim: Claim) -> ProofFrame:
    return ProofFrame(problem, claim.prepared(view_of, safe), claim.prepared_ends(view_of))


def with_contraction_as_invariance(problem: Problem, safe: ConvexSet, ends: Sequence[ConvexSet]) -> Problem:
    """The lemma in `contracted` also needs each centre inside its set, which the proof of every kind shows."""
    if not problem.contraction:
        return problem
    if problem.contracts_inside:
        prove_held_still(problem, safe, ends)
    return contracted(problem, np.array([end.exact_center for end in ends]))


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
            failures.append(breakdown(error))
    told = min(failures, key=lambda failure: failure.failed == BROKE_DOWN)
    told.final = failures[-1].final
    raise told


@contextmanager
def explaining() -> Iterator[None]:
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            yield
    except (*BREAKDOWNS, InputError) as error:
        raise breakdown(error) from None
