"""`refine`: a whole run from Python, with no store."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable
from contextlib import closing
from typing import TYPE_CHECKING, Literal

from pwse_refine.deadline import Deadline
from pwse_refine.errors import InputError, NoSetError
from pwse_refine.options import Budget, Options, default_batch
from pwse_refine.refinement.rules import chosen_rules
from pwse_refine.refinement.rules.custom import Rule
from pwse_refine.report.tables import sets_text
from pwse_refine.runner import advance
from pwse_refine.search.state import State
from pwse_refine.sets.base import ConvexSet
from pwse_refine.solvers.by_cvxpy import require_solver
from pwse_refine.store.codec import summary
from pwse_refine.systems.problem import Problem
from pwse_refine.workers.on_demand import OnDemand

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result:
    """What `refine` found. Every set has passed the verifier, and one that was not found is None."""

    def __init__(self, state: State) -> None:
        self._state = state
        sets = {kind: kept.load() for kind, kept in state.sets.items()}
        self.best: ConvexSet = sets[state.best_kind or ""]
        self.piecewise: ConvexSet | None = sets.get("piecewise")
        self.polytope: ConvexSet | None = sets.get("polytope")
        self.ellipsoid: ConvexSet | None = sets.get("ellipsoid")
        self.upper_bound: float | None = state.upper_bound
        self.history: list[float] = state.history["volume"].tolist()

    def plot(self, path: str | os.PathLike[str] | None = None, *, slices: bool = False) -> Figure:
        """Draw the sets, the partition and the progress: in a pyplot figure, or to a .png, .svg or .pdf file."""
        from pwse_refine.report.plots import figure_path, run_figure, save_figure

        if path is None:
            from matplotlib import pyplot

            return run_figure(self._state, slices, pyplot.figure())
        target = figure_path(os.fspath(path))
        figure = run_figure(self._state, slices)
        save_figure(figure, target)
        return figure

    def __repr__(self) -> str:
        return sets_text(summary(self._state))


def refine(
    problem: Problem,
    pieces: int = Options.pieces,
    time_limit: float | None = None,
    *,
    facets: int = Options.facets,
    rounds: int | None = None,
    batch: int | None = None,
    workers: int | None = None,
    address: str | None = None,
    seed: int = Options.seed,
    rules: str | Iterable[str | Rule] = Options.rules,
    objective: Literal["volume", "integral"] = "volume",
    solver: str = Options.solver,
) -> Result:
    """Search for a large invariant set. The arguments are those of `pwse-refine run`; `rules` may hold your own.

    A Ray that you have started is used and left running. An interrupt ends the search and returns what it has.
    """
    if not isinstance(problem, Problem):
        raise InputError("problem: expected a Problem, such as load_problem returns")
    budget = Budget.of(time_limit, rounds, workers, address)
    deadline = Deadline(budget.seconds)
    chosen = chosen_rules([name.strip() for name in rules.split(",")] if isinstance(rules, str) else rules)
    with closing(OnDemand(budget, _warn)) as pool:
        batch = default_batch(pool.workers) if batch is None else batch
        options = Options(pieces, facets, batch, seed, tuple(chosen), objective, solver)
        require_solver(options.solver)
        reached = [State(problem, options)]

        def checkpoint(state: State) -> None:
            reached[0] = state

        try:
            advance(reached[0], chosen, pool, deadline, budget.rounds, checkpoint, _warn)
        except KeyboardInterrupt:
            if not reached[0].sets:
                raise
            _warn("interrupted; the result holds the sets found so far")
    if not reached[0].sets:
        raise NoSetError("time_limit: it ended before any set was found; allow more time")
    return Result(reached[0])


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)
