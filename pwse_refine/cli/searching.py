"""`run` and `resume`."""

from __future__ import annotations

import signal
import threading
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace

from pwse_refine.deadline import Deadline
from pwse_refine.errors import InputError, NoSetError, PwseError
from pwse_refine.options import Budget, Options, default_batch
from pwse_refine.refinement.rules import chosen_rules
from pwse_refine.report.progress import progress_display, warn
from pwse_refine.report.tables import sets_text
from pwse_refine.runner import advance
from pwse_refine.search.state import State
from pwse_refine.solvers.by_cvxpy import require_solver
from pwse_refine.store.codec import summary
from pwse_refine.store.folders import folder_at
from pwse_refine.store.writer import Writer
from pwse_refine.workers.on_demand import OnDemand


def run(given: Namespace) -> int:
    budget = Budget.of(given.time_limit, given.rounds, given.workers, given.address)
    deadline = _deadline(budget, given.began)
    rules = tuple(name.strip().lower() for name in given.rules.split(",") if name.strip())
    batch = default_batch(0) if given.batch is None else given.batch
    options = Options(given.pieces, given.facets, batch, given.seed, rules, given.objective, given.solver)
    chosen_rules(rules)
    require_solver(options.solver)
    with closing(OnDemand(budget, warn)) as pool:
        if given.batch is None:
            options = replace(options, batch=default_batch(pool.workers))
        with closing(Writer.create(given.out, State(given.problem, options), warn)) as writer:
            try:
                return _search(writer, pool, budget, deadline)
            except PwseError:
                if writer.is_empty:
                    writer.discard()
                raise


def resume(given: Namespace) -> int:
    budget = Budget.of(given.time_limit, given.rounds, given.workers, given.address)
    deadline = _deadline(budget, given.began)
    with closing(Writer(folder_at(given.run), warn)) as writer:
        state = writer.state
        require_solver(state.options.solver)
        if given.pieces is not None and given.pieces != state.options.pieces:
            options = replace(state.options, pieces=given.pieces)
            used = [member.solved.partition.pieces for member in state.members]
            most = max([*used, state.sets["piecewise"].pieces if "piecewise" in state.sets else 1])
            if options.pieces < most:
                raise InputError(f"pieces: the stored sets already have {most}; start a new run for fewer")
            state.options, state.idle_rounds = options, 0
            writer.commit(state)
        with closing(OnDemand(budget, warn)) as pool:
            return _search(writer, pool, budget, deadline)


def _deadline(budget: Budget, began: float) -> Deadline:
    """The limit is for the whole call, so the time that imports took counts."""
    return Deadline(None if budget.seconds is None else budget.seconds - (time.monotonic() - began))


def _search(writer: Writer, pool: OnDemand, budget: Budget, deadline: Deadline) -> int:
    with ExitStack() as stack:
        signals = stack.enter_context(_stopping(deadline))
        stack.callback(pool.close)  # while a second signal still cannot cut the clean-up short
        display = stack.enter_context(closing(progress_display(budget.seconds)))

        def checkpoint(state: State) -> None:
            writer.commit(state)
            display.show(summary(state))

        rules = chosen_rules(writer.state.options.rules)
        state, reason = advance(writer.state, rules, pool, deadline, budget.rounds, checkpoint, warn)
    if not state.sets and not signals:
        raise NoSetError("time-limit: it ended before any set was found; allow more time")
    print(sets_text(summary(state)))
    if budget.address and pool.jobs_by_host:
        print("Jobs by node: " + ", ".join(f"{host} {count}" for host, count in sorted(pool.jobs_by_host.items())))
    print(f"Stopped because {reason}.")
    return 128 + signals[0] if signals else 0


@contextmanager
def _stopping(deadline: Deadline) -> Iterator[list[int]]:
    """SIGINT and SIGTERM end the deadline, so the run stops between two safe steps."""
    received: list[int] = []

    def stop(number: int, _: object) -> None:
        received.append(number)
        deadline.cancel()

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
