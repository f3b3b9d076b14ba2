"""`sweep`. The command calls it too."""

from __future__ import annotations

import math
from collections.abc import Iterable
from contextlib import ExitStack, closing
from dataclasses import replace

from pwse_refine.errors import InputError, NoSetError
from pwse_refine.methods.piecewise.refinement.rules import chosen_rules
from pwse_refine.methods.registry import named_kinds, new_state
from pwse_refine.numerics.deadline import Deadline
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.values import check_count, numbers_in
from pwse_refine.run.inherited import adopted
from pwse_refine.run.session import Location, interruptible, searched, warn
from pwse_refine.run.stops import Stop
from pwse_refine.run.store.continuing import continued_options
from pwse_refine.run.store.folders import folder_at
from pwse_refine.run.store.sweeps import SweepStore
from pwse_refine.run.store.writer import Writer
from pwse_refine.run.sweeps.keys import with_value
from pwse_refine.run.sweeps.neighbours import seed_from, take_larger_sets
from pwse_refine.run.sweeps.result import Sweep
from pwse_refine.run.workers.on_demand import OnDemand
from pwse_refine.search.options import Budget, Options, default_batch, given_options
from pwse_refine.search.state import State

_MOST_VALUES = 1000
_SEEDED_SHARE = 0.45  # of the time and the rounds, for a value that starts from its neighbour's sets


def sweep(
    problem: Problem,
    key: str,
    values: Iterable[float],
    *,
    time_limit: float | None = None,
    rounds: int | None = None,
    pieces: int | None = None,
    facets: int | None = None,
    steps: int | None = None,
    ellipsoids: int | None = None,
    sets: str | Iterable[str] | None = None,
    seed: int = Options.seed,
    batch: int | None = None,
    workers: int | None = None,
    address: str | None = None,
    out: Location | None = None,
    progress: bool = False,
) -> Sweep:
    """Find the sets for each of several values of one key of a problem.

    The values take turns on one pool of workers. Each starts from the sets of the one before it, and so needs less
    time. A set that can be proved for a neighbouring value counts there too. So along sorted values, the volume never
    falls as a limit widens.

    Args:
        problem: The plant and its limits.
        key: A path in the problem file, such as "state.upper[1]". Indices count from 0. Several may stand between
            commas, and one with a minus sign gets the negated value: "input.upper,-input.lower".
        values: The values, in the order in which to run them.
        time_limit: Seconds for the first value. The others get 45% of that. The default is as for `refine`.
        rounds: The same for the rounds.
        pieces: The most cones that a piecewise set may have. The default is 200.
        facets: The most facets that a polytope may have. The default is 1000.
        steps: The most planned moves that an implicit set may have. The default is 40.
        ellipsoids: The most ellipsoids that a hull may have. The default is 400.
        sets: The kinds to seek, such as "hull,polytope". The default is all that suit the problem.
        seed: The seed of all random choices.
        batch: Candidates in a round. The default is twice the workers, and at least 8.
        workers: The number of Ray workers. The default is the number of cores. With 0, Ray is not used.
        address: `HOST:PORT` of a Ray cluster to join.
        out: The path or URL of a store. If it holds this sweep already, the sweep is resumed, with options
            as for `refine` with `resume`.
        progress: Whether to show progress, in a terminal or a notebook.

    Returns:
        The sets and the volumes for each value.

    Examples:
        >>> study = pwse_refine.sweep(problem, "state.upper[1]", [0.5, 1], rounds=0, workers=0, sets="polytope")
        >>> study.results[0].polytope.contains([0, 0.9]).item()
        False
    """
    if not isinstance(problem, Problem):
        raise InputError("problem: expected a Problem, such as load_problem returns")
    if not isinstance(key, str):
        raise InputError("key: expected a path such as input.upper, in quotes")
    listed = _listed(values)
    problems = [with_value(problem, key, value) for value in listed]
    budget = Budget.of(time_limit, rounds, workers, address)
    given = given_options(
        pieces=pieces, facets=facets, batch=batch, seed=seed, steps=steps, ellipsoids=ellipsoids, sets=named_kinds(sets)
    )
    options = Options(**given)
    deadline = Deadline()
    with closing(OnDemand(budget, deadline, warn)) as pool, interruptible(deadline):
        if batch is None:
            options = replace(options, batch=default_batch(pool.workers))
        store = None if out is None else SweepStore(out, key, listed, problems)
        if store is not None and store.has_run(0):
            options = continued_options(store.first_options(), given, warn)
        runs = _Runs(store, pool, budget, deadline, progress)
        for variant in problems:
            if runs.stop is None:
                runs.add(new_state(variant, options))
        runs.pass_sets_back()
    return Sweep(key, listed, runs.states, runs.notes, runs.stop)


class _Runs:
    """The values' runs so far."""

    def __init__(self, store: SweepStore | None, pool: OnDemand, budget: Budget, deadline: Deadline, progress: bool):
        self._store = store
        self._pool = pool
        self._budget = budget
        self._deadline = deadline
        self._progress = progress
        self.states: list[State] = []
        self.notes: dict[int, str] = {}  # why a value has no set
        self.stop: Stop | None = None  # what has ended the sweep before its time

    def add(self, state: State) -> None:
        """Run the next value, as far as the store does not have it yet."""
        store = self._store
        index = len(self.states)
        options = state.options
        with ExitStack() as stack:
            writer = None
            if store is not None and store.has_run(index):
                writer = stack.enter_context(closing(Writer(folder_at(store.run_location(index)), warn)))
                state = adopted(writer.state)
            elif store is not None:
                writer = stack.enter_context(closing(Writer.create(store.run_location(index), state, warn)))
            if store is None or index >= store.plan.done:
                state.change(options)
                self._search(state, writer)
                if store is not None and self.stop is None:
                    store.mark_done(index + 1)
        self.states.append(state)

    def pass_sets_back(self) -> None:
        for index in reversed(range(len(self.states) - 1)):
            state = self.states[index]
            if take_larger_sets(state, self.states[index + 1]) and self._store is not None:
                with closing(Writer(folder_at(self._store.run_location(index)), warn)) as writer:
                    _save(state, writer)

    def _search(self, state: State, writer: Writer | None) -> None:
        neighbour = next((earlier for earlier in reversed(self.states) if earlier.sets), None)
        share = 1.0 if neighbour is None else _SEEDED_SHARE
        seconds = self._budget.seconds and share * self._budget.seconds
        rounds = self._budget.rounds and math.ceil(share * self._budget.rounds)
        if neighbour is not None:
            seed_from(state, neighbour)
        deadline = Deadline(seconds, within=self._deadline)
        rules = chosen_rules(state.options.rules)
        try:
            stop = searched(state, rules, writer, self._pool, deadline, rounds, self._progress)
        except NoSetError as error:
            self.notes[len(self.states)] = str(error)
        else:
            if stop.is_premature:
                self.stop = stop
        self._pool.abandon_jobs()
        if neighbour is not None and take_larger_sets(state, neighbour) and writer is not None:
            _save(state, writer)


def _save(state: State, writer: Writer) -> None:
    writer.commit(state)
    writer.write_results(state)


def _listed(given: Iterable[float]) -> list[float]:
    entries: object = given
    if isinstance(given, str):
        entries = given.strip(" []").replace(",", " ").split()
    elif isinstance(given, Iterable) and not hasattr(given, "shape"):
        entries = list(given)
    listed: list[float] = numbers_in(entries, "values").ravel().tolist()
    check_count(len(listed), _MOST_VALUES, "values", "values")
    if not listed or not all(map(math.isfinite, listed)):
        raise InputError("values: expected one or more finite numbers")
    return listed
