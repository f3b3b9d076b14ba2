"""What a run knows about one block of the problem. Most problems are a single block."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.numerics.arrays import Array
from pwse_refine.prepare.bounds import GraphResults, KernelBound
from pwse_refine.prepare.centring import Centred
from pwse_refine.prepare.reduction.reduced import Reduction
from pwse_refine.problem.problem import Problem
from pwse_refine.search.checkpoint import Checkpoint

CENTRE_STEP = "centre"


@dataclass(eq=False)
class BlockState:
    problem: Problem
    copies: list[Array]  # the states of each block that equals this one
    # For `problem` itself.
    sets: dict[str, VerifiedSet] = field(default_factory=dict)  # the largest of each kind
    pending: dict[str, VerifiedSet] = field(default_factory=dict)  # proved by a job that still waits for its turn
    upper_bound: float | None = None
    outline: dict[str, Array] = field(default_factory=dict)  # the bound, as H, h and center
    maximal: bool = False  # whether one of the sets is the maximal set
    notes: dict[str, list[str]] = field(default_factory=dict)  # by step or topic
    # For the reduced problem.
    reduction: Reduction | None = None
    centred: Centred | None = None
    first_bound: KernelBound | None = None
    # For a problem with a graph, in place of the reduction, the centre and the first bound.
    graph: GraphResults | None = None
    results: dict[str, Any] = field(default_factory=dict)  # what each method has found beside its set

    # Where the run stands.
    steps: set[str] = field(default_factory=set)  # those that are done
    checkpoints: dict[str, Checkpoint] = field(default_factory=dict)  # of each kind's strategy

    def offer(self, kind: str, kept: VerifiedSet | None) -> float:
        """Keep the set if it is the best of its kind, and return the volume that it adds."""
        held = self.sets.get(kind)
        if kept is None or (held is not None and not self._beats(kept, held)):
            return 0.0
        self.sets[kind] = kept
        return kept.volume - (held.volume if held else 0.0)

    def _beats(self, new: VerifiedSet, held: VerifiedSet) -> bool:
        """A proof counts first. But a set that stands in for another kind is not lost, so there volume decides."""
        stands_in = sum(other.text == held.text for other in self.sets.values()) > 1
        if stands_in and new.pieces > held.pieces:
            return new.volume > held.volume
        return (new.rank, new.text) > (held.rank, held.text)

    def note_missing(self, kind: str, note: str | None) -> None:
        """Say why there is no such set. The note is shown only for as long as that holds."""
        self.notes[f"no {kind}"] = [] if note is None else [note]

    @property
    def shown_notes(self) -> list[str]:
        outdated = {f"no {kind}" for kind in self.sets}
        notes = (note for topic in sorted(self.notes.keys() - outdated) for note in self.notes[topic])
        return list(dict.fromkeys(notes))

    @property
    def is_answered(self) -> bool:
        """Whether the first step has found the whole answer, and so no centre for the others to start from."""
        return CENTRE_STEP in self.steps and self.centred is None

    def drop_checkpoint(self, kind: str) -> None:
        """Its strategy then goes on from the results."""
        self.checkpoints.pop(kind, None)
        self.offer(kind, self.pending.pop(kind, None))
