"""The search. It lists the jobs that can run and is told their results; the caller decides where and when they run."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pwse_refine.errors import NoSetError
from pwse_refine.problem.problem import Problem
from pwse_refine.search.agenda import Agenda
from pwse_refine.search.block import BlockState
from pwse_refine.search.checkpoint import Checkpoint
from pwse_refine.search.jobs import Call, Failure, Job
from pwse_refine.search.method import Method
from pwse_refine.search.options import Options
from pwse_refine.search.scheduler import Scheduler
from pwse_refine.search.state import State
from pwse_refine.search.step import Found, Known
from pwse_refine.search.strategy import Strategy, Surroundings

Key = tuple[int, str, int | None]  # a block; then the name of a step, or a kind and the number of its strategy's job
_FACETS_PER_STATE = 4.0  # the factor by which each state raises a block's claim on the facets


@dataclass(frozen=True, eq=False)
class Task:
    key: Key
    job: Job
    context: object = None
    aside: bool = False  # whether it is a step that the strategies can go on without
    can_wait: bool = False  # whether the strategies should get a long head start on it
    share: float = 1.0  # its strategy's claim on the workers' time


def strategies(problem: Problem, methods: Sequence[Method]) -> dict[str, type[Strategy]]:
    """By the kind of set that each seeks."""
    return {method.name: strategy for method in methods if (strategy := method.strategy(problem))}


class Search:
    """What it finds depends on the problem, the options and the seed: never on the order in which jobs end."""

    def __init__(
        self,
        state: State,
        rules: Mapping[str, Any],
        rounds: int | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.state = state
        most_rounds = math.inf if rounds is None else rounds
        began = clock()
        self._surroundings = Surroundings(state.options, rules, lambda: clock() - began, most_rounds)
        self._schedulers: list[dict[str, Scheduler]] = [{} for _ in state.blocks]
        self._agendas = [Agenda(block, state.methods) for block in state.blocks]
        for index in range(len(state.blocks)):
            self._advance(index)

    @property
    def finished(self) -> str | None:
        """Why there is nothing left to do, if that is so."""
        if self.tasks():
            return None
        reasons = [strategy.finished for strategy in self._started if strategy.is_sought]
        if None in reasons:
            return "the round limit is reached"
        return reasons[0] if reasons else "there is no set to refine"

    @property
    def has_a_fair_answer(self) -> bool:
        """Whether there is more to show than a first guess, which can be very small."""
        is_prepared = all(agenda.has_done_an_essential_step for agenda in self._agendas)
        return bool(self.state.sets) and (is_prepared or self.state.seeded)

    def use_for(self, workers: int) -> str | None:
        """What would use so many workers, if none of the running strategies can."""
        running = [strategy for strategy in self._started if strategy.is_running]
        each = math.ceil(workers / len(self._schedulers))
        remedies = [strategy.use_for(each) for strategy in running]
        if not remedies or not all(remedies):
            return None
        return f"the search leaves some of {workers} workers idle; resume with {remedies[-1]}"

    def tasks(self) -> list[Task]:
        """All that have no result yet, most urgent first."""
        steps: list[Task] = []
        jobs: list[Task] = []
        for index, (block, schedulers) in enumerate(zip(self.state.blocks, self._schedulers, strict=True)):
            block_jobs = [
                Task((index, kind, number), job, scheduler.strategy.context, share=scheduler.strategy.share)
                for kind, scheduler in schedulers.items()
                for number, job in scheduler.jobs().items()
            ]
            ready = self._agendas[index].ready(self.state.options)
            if not (block_jobs or ready or block.sets):
                ready = self._agendas[index].last_resorts()
            known = Known.of(block, self._options_for(block)) if ready else None
            steps += [
                Task(
                    (index, step.name, None),
                    Call(step.run, (known,)),
                    aside=not step.is_essential and bool(schedulers),
                    can_wait=step.can_wait(self.state.options),
                )
                for step in ready
            ]
            jobs += block_jobs
        return steps + sorted(jobs, key=lambda task: task.key[2] or 0)

    def tell(self, key: Key, result: Any) -> None:
        index, name, number = key
        if number is None:
            self._take(index, name, result)
        else:
            self._schedulers[index][name].tell(number, result)
        self._advance(index)

    def gather(self) -> None:
        """At the round limit a set counts only if its turn has come, so that the result does not depend on speed."""
        is_running = False
        for block, schedulers in zip(self.state.blocks, self._schedulers, strict=True):
            is_running |= len(schedulers) < len(strategies(block.problem, self.state.methods))
            for kind, scheduler in schedulers.items():
                is_running |= scheduler.is_running
                block.pending.pop(kind, None)
                if kept := scheduler.pending_set():
                    block.pending[kind] = kept
        self.state.gather(with_pending=is_running)

    @property
    def _started(self) -> list[Strategy]:
        return [scheduler.strategy for schedulers in self._schedulers for scheduler in schedulers.values()]

    def _take(self, index: int, name: str, result: Found | Failure) -> None:
        agenda = self._agendas[index]
        step = agenda.steps[name]
        if isinstance(result, Failure):
            if step.is_essential and not self.state.blocks[index].sets:
                raise NoSetError(f"system: {step.doing} failed: {result.reason}")
            result = Found(notes=[f"{step.doing.capitalize()} failed: {result.reason}."])
        agenda.take(step, result)

    def _advance(self, index: int) -> None:
        block = self.state.blocks[index]
        schedulers = self._schedulers[index]
        for kind, strategy in strategies(block.problem, self.state.methods).items():
            if kind not in schedulers and strategy.can_start(block, self.state.options):
                checkpoint = block.checkpoints.setdefault(kind, Checkpoint())
                surroundings = replace(self._surroundings, tuning=self.state.method(kind).tuning)
                schedulers[kind] = Scheduler(strategy(block, checkpoint, surroundings))
        for scheduler in schedulers.values():
            scheduler.advance()

    def _options_for(self, block: BlockState) -> Options:
        """The blocks share the facets, since a product has those of all its factors."""
        options = self.state.options
        total = sum(len(other.copies) * _FACETS_PER_STATE**other.problem.n for other in self.state.blocks)
        spare = max(0, options.facets - 2 * self.state.problem.n)
        share = int(spare * _FACETS_PER_STATE**block.problem.n / total) + 2 * block.problem.n
        return replace(options, facets=min(options.facets, share))
