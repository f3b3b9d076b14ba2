"""Which steps a block still needs, and what their results do to it."""

from __future__ import annotations

import math
from collections.abc import Sequence

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.search.block import BlockState
from pwse_refine.search.method import Method
from pwse_refine.search.options import Options
from pwse_refine.search.packing import as_stored
from pwse_refine.search.step import Found, Step


class Agenda:
    """The steps of all methods for one block. The order in which they end leaves no trace."""

    def __init__(self, block: BlockState, methods: Sequence[Method]) -> None:
        self._block = block
        self._maximal_kinds = {method.name for method in methods if method.can_be_maximal}
        steps = (step for method in methods for step in method.steps(block.problem))
        self.steps = {step.name: step for step in sorted(steps, key=lambda step: step.order)}

    def unfinished(self, options: Options) -> list[Step]:
        """Those that can still give a set or a bound, whether or not they can run yet."""
        if self._block.is_answered:
            return []
        sought = (step for step in self._not_done() if step.kind is None or options.seeks(step.kind))
        return [step for step in sought if not step.is_last_resort and step.is_wanted(self._block)]

    def ready(self, options: Options) -> list[Step]:
        """The most urgent first."""
        return [step for step in self.unfinished(options) if step.is_ready(self._block)]

    def last_resorts(self) -> list[Step]:
        return [step for step in self._not_done() if step.is_last_resort]

    @property
    def has_done_an_essential_step(self) -> bool:
        return any(step.is_essential and name in self._block.steps for name, step in self.steps.items())

    def _not_done(self) -> list[Step]:
        return [step for name, step in self.steps.items() if name not in self._block.steps]

    def take(self, step: Step, outcome: Found) -> None:
        block = self._block
        block.steps.add(step.name)
        block.notes[step.name] = outcome.notes
        for kind, note in outcome.missing.items():
            block.note_missing(kind, note)
        if outcome.reduction is not None:
            block.reduction, block.centred = as_stored((outcome.reduction, outcome.centred), block.problem)
        if outcome.first_bound is not None:
            block.first_bound = as_stored(outcome.first_bound)
        if outcome.graph is not None:
            block.graph = as_stored(outcome.graph)
        if outcome.upper_bound is not None and outcome.upper_bound < (block.upper_bound or math.inf):
            block.upper_bound = outcome.upper_bound
            block.outline = outcome.outline
        for kind, kept in outcome.sets.items():
            self._take_set(kind, kept, outcome.maximal)
        if step.keep is not None and outcome.results is not None:
            step.keep(block, outcome.results)

    def _take_set(self, kind: str, kept: VerifiedSet | None, is_maximal: bool) -> None:
        """A maximal set replaces any other of its kind, whatever the sampled volumes say, and then stays."""
        block = self._block
        if kind not in self._maximal_kinds:
            block.offer(kind, kept)
        elif is_maximal and kept is not None:
            block.sets[kind] = kept
            block.maximal = True
        elif not block.maximal:
            block.offer(kind, kept)
