"""The search. It lists the jobs that can run and is told their results; the caller decides where and when they run."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from pwse_refine.errors import NoSetError
from pwse_refine.options import Options
from pwse_refine.refinement.rules.base import SearchRule
from pwse_refine.search import steps
from pwse_refine.search.jobs import Failure, Job, Step
from pwse_refine.search.part import Part
from pwse_refine.search.state import State
from pwse_refine.search.window import Window

Key = tuple[int, int | str]  # a part, and the number of a slice or the name of a step


@dataclass(frozen=True, eq=False)
class Task:
    key: Key
    job: Job
    context: object = None
    aside: bool = False  # whether the search for a partition can go on without it


class Search:
    """What it finds depends on the problem, the options and the seed: never on the order in which jobs end."""

    def __init__(
        self,
        state: State,
        rules: Mapping[str, SearchRule],
        rounds: int | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.state, self._rules, self._rounds = state, rules, math.inf if rounds is None else rounds
        began = clock() - (state.history["seconds"][-1] if len(state.history) else 0.0)
        self._clock = lambda: clock() - began
        self._windows: dict[int, Window] = {}
        for index in range(len(state.parts)):
            self._advance(index)

    @property
    def finished(self) -> str | None:
        """Why there is nothing left to do, if that is so."""
        if self.tasks():
            return None
        reasons = [window.finished for window in self._windows.values()]
        if None in reasons:
            return "the round limit is reached"
        return next((why for why in reasons if why != "there is no partition to refine"), reasons[0])

    def tasks(self) -> list[Task]:
        """All that have no result yet, most urgent first."""
        slices, found = list[tuple[int, Task]](), list[Task]()
        for index, part in enumerate(self.state.parts):
            window = self._windows.get(index)
            for name, step in steps.open_steps(part, self._options_for(part)).items():
                found.append(Task((index, name), Step(step), aside=window is not None))
            if window is not None and not window.finished and part.rounds < self._rounds:
                slices += [
                    (number, Task((index, number), job, window.context)) for number, job in window.jobs().items()
                ]
        return found + [task for _, task in sorted(slices, key=lambda entry: entry[0])]

    def tell(self, key: Key, result: Any) -> None:
        index, name = key
        part = self.state.parts[index]
        if isinstance(name, int):
            self._windows[index].tell(name, result)
        elif not isinstance(result, Failure):
            steps.take(part, name, result)
        elif name in (steps.CENTRE, steps.BOUND, steps.EXCUSE) and not part.sets:
            raise NoSetError(f"system: {name} failed: {result.reason}")
        else:
            steps.take(part, name, steps.Found(notes=[f"{name.capitalize()} failed: {result.reason}."]))
        self._advance(index)

    def gather(self) -> None:
        """At the round limit a set counts only if its turn has come, so that the result does not depend on speed."""
        self.state.gather(
            waiting=self.state.rounds != self._rounds
            and not all(
                index in self._windows and self._windows[index].finished for index in range(len(self.state.parts))
            )
        )

    def _advance(self, index: int) -> None:
        part = self.state.parts[index]
        is_open = len(part.history) or steps.BOUND in part.steps or (steps.CENTRE in part.steps and not part.centred)
        if index not in self._windows and is_open:
            self._windows[index] = Window(part, self.state.options, self._rules, self._clock)
        if index in self._windows:
            self._windows[index].advance(self._rounds)

    def _options_for(self, part: Part) -> Options:
        """The blocks share the facets, since their product is one polytope."""
        options, parts = self.state.options, self.state.parts
        total = sum(len(other.copies) * 4.0**other.problem.n for other in parts)
        spare = max(0, options.facets - 2 * self.state.problem.n)
        share = int(spare * 4.0**part.problem.n / total) + 2 * part.problem.n
        return replace(options, facets=min(options.facets, share))
