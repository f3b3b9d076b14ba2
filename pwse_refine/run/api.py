"""`refine`, `resume` and `open_run`. The commands call these too."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from typing import Literal

from pwse_refine.errors import InputError, NoSetError, PwseError
from pwse_refine.methods.piecewise.refinement.rules import GROUPS, chosen_rules, listed_rules
from pwse_refine.methods.piecewise.refinement.rules.base import SearchRule
from pwse_refine.methods.piecewise.refinement.rules.custom import Rule
from pwse_refine.methods.registry import named_kinds, new_state
from pwse_refine.numerics.deadline import Deadline
from pwse_refine.numerics.solvers.by_cvxpy import require_solver
from pwse_refine.problem.problem import Problem
from pwse_refine.run.inherited import adopted
from pwse_refine.run.result import Result
from pwse_refine.run.session import Location, interruptible, searched, warn
from pwse_refine.run.starts import add_starts
from pwse_refine.run.store.codec import state_of
from pwse_refine.run.store.continuing import continued_options, require_same_problem
from pwse_refine.run.store.folders import folder_at
from pwse_refine.run.store.reader import read_commit
from pwse_refine.run.store.writer import Writer
from pwse_refine.run.workers.on_demand import OnDemand
from pwse_refine.search.options import Budget, Options, default_batch, given_options
from pwse_refine.search.state import State


class _NoSetYet(NoSetError):
    """The time ran out first. The store stays, so that `resume` can go on."""


def refine(
    problem: Problem,
    pieces: int | None = None,
    time_limit: float | None = None,
    *,
    facets: int | None = None,
    rounds: int | None = None,
    batch: int | None = None,
    workers: int | None = None,
    address: str | None = None,
    seed: int = Options.seed,
    rules: str | Iterable[str | Rule] = Options.rules,
    objective: Literal["volume", "integral"] | None = None,
    solver: str | None = None,
    steps: int | None = None,
    ellipsoids: int | None = None,
    sets: str | Iterable[str] | None = None,
    out: Location | None = None,
    resume: bool = False,
    start_from: Location | None = None,
    progress: bool = False,
) -> Result:
    """Search for large invariant sets.

    If you have started Ray, it is used and left running. An interrupt ends the search, and returns what it
    has.

    Args:
        problem: The plant and its limits.
        pieces: The most cones that the piecewise set may have. The default is 200.
        time_limit: Seconds for this call. The default is 60, or no limit if `rounds` is given.
        facets: The most facets that the polytope may have. The default is 1000.
        rounds: The total number of rounds for the run. With 0 it stops after the first partitions.
        batch: Candidates in a round. The default is twice the workers, and at least 8.
        workers: The number of Ray workers. The default is the number of cores. With 0, Ray is not used.
        address: `HOST:PORT` of a Ray cluster to join.
        seed: The seed of all random choices.
        rules: The rules that change partitions: any of "kernel", "dual" and "random", and your own `Rule`s.
        objective: What a partition is solved for: "volume", which is the default, or the paper's "integral".
        solver: "clarabel", which is the default, or another SDP solver of cvxpy.
        steps: The most planned moves that the implicit set may have. The default is 40.
        ellipsoids: The most ellipsoids that the hull may have. The default is 400.
        sets: The kinds to seek, such as "hull,polytope". The default is all that suit the problem.
        out: The path or URL of a new store for checkpoints.
        resume: Whether to go on with these options if `out` exists. It must be for the same problem, and `facets`,
            `steps`, `sets`, `objective` and `solver` cannot be changed.
        start_from: A store or a partition file, as one more first partition.
        progress: Whether to show progress, in a terminal or a notebook.

    Returns:
        The sets that were found. Each has passed the verifier.

    Raises:
        InputError: An argument is wrong, or does not fit the store that is resumed.
        NoSetError: No set was found. The message says why.

    Examples:
        >>> result = pwse_refine.refine(problem, rounds=0, workers=0)
        >>> round(result.recommended.volume, 2)
        3.5
    """
    if not isinstance(problem, Problem):
        raise InputError("problem: expected a Problem, such as load_problem returns")
    if resume and out is None:
        raise InputError("out: missing; resume needs the store to go on with")
    budget = Budget.of(time_limit, rounds, workers, address)
    deadline = Deadline(budget.seconds)
    listed = listed_rules(rules)
    given = given_options(
        pieces=pieces,
        facets=facets,
        batch=batch,
        seed=seed,
        rules=tuple(listed),
        objective=objective,
        solver=solver,
        steps=steps,
        ellipsoids=ellipsoids,
        sets=named_kinds(sets),
    )
    options = Options(**given)
    if resume and out is not None and folder_at(out).children(""):
        with closing(Writer(folder_at(out), warn)) as stored:
            require_same_problem(stored.location, stored.state.problem, problem)
            options = continued_options(stored.state.options, given, warn)
            if start_from is not None:
                warn("start-from: the stored run has begun already, so it takes no further seed")
            return _continued(stored, options, listed, budget, deadline, progress)
    require_solver(options.solver)
    state = new_state(problem, options)
    if start_from is not None:
        add_starts(state, start_from, warn)
    with closing(OnDemand(budget, deadline, warn)) as pool, ExitStack() as stack:
        if batch is None:
            state.options = replace(options, batch=default_batch(pool.workers))
        writer = None if out is None else stack.enter_context(closing(Writer.create(out, state, warn)))
        try:
            return _search(state, chosen_rules(listed.values()), writer, pool, budget, deadline, progress)
        except PwseError as error:
            if writer is not None and writer.is_empty and not isinstance(error, _NoSetYet):
                with suppress(InputError):
                    writer.discard()
            raise


def resume(
    run: Location,
    *,
    pieces: int | None = None,
    ellipsoids: int | None = None,
    time_limit: float | None = None,
    rounds: int | None = None,
    batch: int | None = None,
    workers: int | None = None,
    address: str | None = None,
    rules: str | Iterable[str | Rule] | None = None,
    progress: bool = False,
) -> Result:
    """Continue a stored run.

    Args:
        run: The path or URL of its store.
        pieces: A new limit on the cones. A larger one lets the stored set grow.
        ellipsoids: The same for the hull.
        time_limit: Seconds for this call. The default is 60, or no limit if `rounds` is given.
        rounds: The total number of rounds for the run. With 0 it stops after the first partitions.
        batch: A new number of candidates in a round.
        workers: The number of Ray workers. The default is the number of cores. With 0, Ray is not used.
        address: `HOST:PORT` of a Ray cluster to join.
        rules: New rules. A store keeps only the names of your own rules, so pass those again.
        progress: Whether to show progress, in a terminal or a notebook.

    Returns:
        The sets that the run has found in all.

    Examples:
        >>> pwse_refine.resume(store, rounds=1, workers=0).piecewise.volume >= result.piecewise.volume
        True
    """
    budget = Budget.of(time_limit, rounds, workers, address)
    deadline = Deadline(budget.seconds)
    with closing(Writer(folder_at(run), warn)) as writer:
        before = writer.state.options
        listed = _stored_rules(before) if rules is None else listed_rules(rules)
        names = None if rules is None else tuple(listed)
        changes = given_options(pieces=pieces, ellipsoids=ellipsoids, batch=batch, rules=names)
        return _continued(writer, replace(before, **changes), listed, budget, deadline, progress)


def open_run(run: Location) -> Result:
    """Read what a stored run has found so far. The run may still be going.

    Args:
        run: The path or URL of its store.

    Returns:
        The sets at its last checkpoint.

    Examples:
        >>> round(pwse_refine.open_run(store).upper_bound, 2)
        3.5
    """
    return Result(state_of(read_commit(run, warn)), store=os.fspath(run))


def _continued(
    writer: Writer,
    options: Options,
    rules: Mapping[str, str | Rule],
    budget: Budget,
    deadline: Deadline,
    progress: bool,
) -> Result:
    require_solver(options.solver)
    state = adopted(writer.state)
    state.change(options)
    with closing(OnDemand(budget, deadline, warn)) as pool:
        return _search(state, chosen_rules(rules.values()), writer, pool, budget, deadline, progress)


def _search(
    state: State,
    rules: Mapping[str, SearchRule],
    writer: Writer | None,
    pool: OnDemand,
    budget: Budget,
    deadline: Deadline,
    progress: bool,
) -> Result:
    with interruptible(deadline), closing(pool):
        stop = searched(state, rules, writer, pool, deadline, budget.rounds, progress)
    if not state.sets and deadline.cancelled:
        raise KeyboardInterrupt
    if not state.sets:
        way_on = "allow a longer time_limit" + (", or resume the run" if writer else "")
        raise _NoSetYet(f"time-limit: it ended before any set was found; {way_on}")
    if deadline.cancelled and not progress:
        warn("interrupted; the result holds the sets found so far")
    return Result(state, stop, pool.jobs_by_host, writer.location if writer else None)


def _stored_rules(options: Options) -> dict[str, str | Rule]:
    if missing := [name for name in options.rules if name not in GROUPS]:
        warn(f"the run goes on without its own rule {', '.join(missing)}; in Python, pass it to resume as rules=")
    return listed_rules([name for name in options.rules if name in GROUPS] or Options.rules)
