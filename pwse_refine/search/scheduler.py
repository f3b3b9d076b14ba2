"""Order and determinism, with no barrier between rounds.

A strategy has several jobs open at once. Each job's turn is fixed when it is planned. Results are shown to the strategy
in the order of their turns, and each one lets it plan more. So what a strategy finds does not depend on the number of
workers, or on which of them is quickest.
"""

from __future__ import annotations

from bisect import insort
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.search.checkpoint import Slot
from pwse_refine.search.jobs import Job
from pwse_refine.search.packing import as_stored
from pwse_refine.search.strategy import Proposal, Strategy


class Scheduler:
    def __init__(self, strategy: Strategy) -> None:
        self.strategy = strategy
        self._checkpoint = strategy.checkpoint

    @property
    def is_running(self) -> bool:
        return self.strategy.is_running

    def jobs(self) -> dict[int, Job]:
        """Those that have no result yet, by number."""
        slots = self._checkpoint.slots if self.is_running else []
        return {slot.number: self.strategy.job(slot.work) for slot in slots if slot.result is None}

    def tell(self, number: int, result: Any) -> None:
        slots = self._checkpoint.slots
        place = next(place for place, slot in enumerate(slots) if slot.number == number)
        slots[place] = replace(slots[place], result=as_stored(result))

    def advance(self) -> None:
        """Show the strategy each result whose turn has come."""
        slots = self._checkpoint.slots
        while self.is_running:
            while proposals := self.strategy.propose():
                self._open(proposals)
            slot = self._next_turn()
            if slots and slot is None:
                return
            rounds = self.strategy.rounds
            if slot is not None:
                slots.remove(slot)
                self._open(self.strategy.observe(slot.work, slot.result))
            self.strategy.end_turn()
            if slot is None and self.strategy.rounds == rounds:
                return

    def _next_turn(self) -> Slot | None:
        slots = self._checkpoint.slots
        ordered = [slot for slot in slots if slot.lag is not None]
        awaited = ordered if self.strategy.observes_together else ordered[:1]
        if ordered and all(slot.result is not None for slot in awaited):
            return ordered[0]
        return next((slot for slot in slots if slot.lag is None and slot.result is not None), None)

    def pending_set(self) -> VerifiedSet | None:
        """The largest set among the results that wait for their turn."""
        results = [slot.result for slot in self._checkpoint.slots if slot.result is not None]
        proved = filter(None, map(self.strategy.proved_in, results))
        return max(proved, key=lambda kept: kept.volume, default=None)

    def _open(self, proposals: Sequence[Proposal]) -> None:
        for proposal in proposals:
            slot = Slot(self._checkpoint.planned, proposal.lag, proposal.work)
            insort(self._checkpoint.slots, slot, key=lambda slot: slot.turn)
            self._checkpoint.planned += 1
