"""Answer the checker's questions about a problem, and keep the answers for its proofs."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from pwse_refine.check.problem.limits import MOST_ROWS
from pwse_refine.check.problem.statement import Statement
from pwse_refine.check.sampling.flow import TooManyParts
from pwse_refine.check.tables import Entries
from pwse_refine.check.transforms import Draft, in_discrete_time
from pwse_refine.errors import InputError
from pwse_refine.problem.plain import plain
from pwse_refine.problem.planning.algebraic import solved_for_next_state
from pwse_refine.problem.planning.bounding import BoundingPlanner
from pwse_refine.problem.planning.curves import ACCURACIES, NO_BOUND_ON_MIXTURES, WAY_OUT, CurvePlanner
from pwse_refine.problem.planning.gusts import gust_plan
from pwse_refine.problem.planning.mixtures import cover_plan, fewest_corners
from pwse_refine.problem.planning.unstable_lines import as_limit_table


class Planner:
    """It is an `Ask`. If it `is_precise`, the time between samples loses as little as it can."""

    def __init__(self, is_precise: bool = False) -> None:
        self.answers: dict[str, Any] = {}  # as plain JSON
        self.kept_bounded: dict[str, Any] | None = None  # the limits on unstable lines, as a run store keeps them
        self._is_precise = is_precise
        self._accuracies = iter(ACCURACIES)
        self._last_question = ""

    def __call__(self, question: str, subject: Any) -> Entries:
        self._last_question = question
        self.answers[question] = plain(self._answer(question, subject))
        return Entries(self.answers[question], f"{question}.")

    def in_discrete_time(self, statement: Statement) -> Draft:
        """The checker's own, with its failures in the user's terms."""
        self._statement = statement
        while True:
            try:
                with np.errstate(all="ignore"):
                    return in_discrete_time(statement, self)
            except TooManyParts:  # the next try takes a lower accuracy
                continue
            except OverflowError:
                if self._last_question == "observed corners":
                    raise InputError(NO_BOUND_ON_MIXTURES) from None
                cause = "the discretised system overflows; the sample time is too long for A"
                raise InputError(f"system.sample_time: {cause}") from None

    def _answer(self, question: str, subject: Any) -> Mapping[str, Any]:
        match question:
            case "algebraic":
                return solved_for_next_state(*subject)
            case "corners" | "observed corners":
                return fewest_corners(subject)
            case "mixtures":
                generators, corners, reach = subject
                return cover_plan(generators, corners, reach, self._statement.plant)
            case "observed rows":
                self._bounding = BoundingPlanner(subject, self._is_precise)
                return self._bounding.seen_rows()
            case "chords" | "closer chords":
                return self._bounding.small_losses()
            case "implied ends":
                return self._bounding.implied_ends()
            case "open ends":
                return self._bounding.open_ends()
            case "curves":
                return self._curves(CurvePlanner(subject, self._bounding.ranges(), self._is_precise))
            case "gusts":
                return gust_plan(subject, self._bounding.bounding.system.state)
        assert question == "further limits", question
        return as_limit_table(self.kept_bounded, subject.statement.state.names)

    def _curves(self, planner: CurvePlanner) -> dict[str, Any]:
        for accuracy in self._accuracies:
            with suppress(TooManyParts):
                return planner.plan(accuracy)
        raise InputError(
            f"system.between_samples: the limits would need more than {MOST_ROWS} rows to hold between the samples; "
            f"{WAY_OUT}"
        )
