"""All that a run knows. A resumed run needs nothing else."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.check.lemmas.blocks import factor
from pwse_refine.errors import BoundError
from pwse_refine.numerics.arrays import Array
from pwse_refine.prepare.reduction.split import split
from pwse_refine.problem.problem import Problem
from pwse_refine.search.block import BlockState
from pwse_refine.search.method import Method
from pwse_refine.search.options import Options

# By how much a sampled volume may exceed the upper bound.
_SAMPLING_ERROR = 0.01  # a share of the volume, at least once, and once for each state beyond the well sampled ones
_WELL_SAMPLED_STATES = 4
_STANDARD_ERRORS = 4  # where the volume has an estimate of its error


@dataclass(eq=False)
class State:
    problem: Problem
    options: Options
    methods: Sequence[Method]
    blocks: list[BlockState]
    sets: dict[str, VerifiedSet] = field(default_factory=dict)  # of the whole problem, as `gather` left them
    results: dict[str, Any] = field(default_factory=dict)  # what each method keeps of a split run as a whole
    _factors: dict[str, list[VerifiedSet]] = field(default_factory=dict)

    @staticmethod
    def new(problem: Problem, options: Options, methods: Sequence[Method]) -> State:
        blocks = [BlockState(factor(problem, copies[0]), copies) for copies in split(problem)]
        return State(problem, options, methods, blocks or [BlockState(problem, [np.arange(problem.n)])])

    @property
    def is_split(self) -> bool:
        return self.blocks[0].problem is not self.problem

    @property
    def seeded(self) -> bool:
        return all(method.is_seeded(block) for method in self.methods for block in self.blocks)

    @property
    def rounds(self) -> int:
        return max(0, *(method.rounds(block) for method in self.methods for block in self.blocks))

    @property
    def upper_bound(self) -> float | None:
        """Blocks that share a disturbance or a mode can only do worse together, so the product is a bound."""
        bounds = [block.upper_bound for block in self.blocks for _ in block.copies]
        return None if None in bounds else math.prod(bound or 0.0 for bound in bounds)

    @property
    def maximal(self) -> bool:
        """Whether one of the sets is the maximal set."""
        return all(block.maximal for block in self.blocks)

    @property
    def maximal_kind(self) -> str | None:
        kinds = (method.name for method in self.methods if method.can_be_maximal and method.name in self.sets)
        return next(kinds, None) if self.maximal else None

    @property
    def best_kind(self) -> str | None:
        """The kind of the largest set. A maximal set wins whatever the sampled volumes say."""
        kinds = [method.name for method in self.methods if method.name in self.sets]
        return self.maximal_kind or max(kinds, key=lambda kind: self.sets[kind].volume, default=None)

    def method(self, kind: str) -> Method:
        return next(method for method in self.methods if method.name == kind)

    def block_like(self, block: BlockState) -> BlockState | None:
        """The one that has the same states as that block of another run."""
        states = block.copies[0]
        for other in self.blocks:
            if any(np.array_equal(states, copy) for copy in other.copies):
                return other
        return None

    def labels_of_copy(self, block: BlockState, states: Array) -> dict[str, str]:
        """From a block's words for each limit to those of its copy on these states."""
        copy = factor(self.problem, states) if self.is_split else self.problem
        return {
            first: second
            for kind in ("state", "input", "joint")
            for first, second in zip(getattr(block.problem, kind).labels, getattr(copy, kind).labels, strict=True)
        }

    @property
    def volume_is(self) -> str:
        """What the volumes are volumes of, where the sets are unbounded."""
        texts = [
            block.reduction.volume_is_for(tuple(self.problem.state.names[k] for k in states))
            for block in self.blocks
            for states in block.copies
            if block.reduction
        ]
        return "; ".join(dict.fromkeys(filter(None, texts)))

    @property
    def notes(self) -> list[str]:
        notes = [f"Volumes are measured {self.volume_is}."] if self.volume_is else []
        if labels := self.problem.kept_bounded.labels:
            notes.append(f"An unstable line must be kept bounded, so all figures are for {', '.join(labels)}.")
        if self.is_split:
            count = sum(len(block.copies) for block in self.blocks)
            notes.append(
                f"The problem splits into {count} blocks, of {len(self.blocks)} kinds, so its sets are products."
            )
        for block in self.blocks:
            names = ", ".join(block.problem.state.names)
            notes += [f"In the block of {names}: {note}" if self.is_split else note for note in block.shown_notes]
        return notes

    @property
    def outline(self) -> dict[str, Array]:
        """The upper bound as a polytope."""
        if not self.is_split:
            return self.blocks[0].outline
        if not all(block.outline for block in self.blocks):
            return {}
        axes = np.eye(self.problem.n)
        placed = [(axes[states], block.outline) for block in self.blocks for states in block.copies]
        return {
            "H": np.vstack([outline["H"] @ place for place, outline in placed]),
            "h": np.concatenate([outline["h"] for _, outline in placed]),
            "center": np.sum([outline["center"] @ place for place, outline in placed], axis=0),
        }

    def change(self, options: Options) -> None:
        """From here on."""
        for method in self.methods:
            method.change(self, options)
        self.options = options

    def gather(self, with_pending: bool = True) -> None:
        """Make `sets` from the blocks' sets, with or without those that wait for their turn."""
        for method in self.methods:
            kind = method.name
            by_block = [_best(block, kind, with_pending) for block in self.blocks]
            if any(by_block):
                by_block = [
                    kept or _stand_in(block, method, with_pending)
                    for kept, block in zip(by_block, self.blocks, strict=True)
                ]
            factors = [kept for kept in by_block if kept]
            if len(factors) < len(by_block) or self._factors.get(kind) == factors:
                continue
            placed = [
                (states, kept) for block, kept in zip(self.blocks, factors, strict=True) for states in block.copies
            ]
            self._factors[kind] = factors
            self.sets[kind] = method.product(self.problem, placed) if self.is_split else factors[0]


def _stand_in(block: BlockState, method: Method, with_pending: bool) -> VerifiedSet | None:
    """A product is of a searched kind if one factor is. The other blocks give the best that they have."""
    candidates = filter(None, (_best(block, kind, with_pending) for kind in method.stand_ins))
    return max(candidates, key=lambda kept: kept.rank, default=None)


def _best(block: BlockState, kind: str, with_pending: bool) -> VerifiedSet | None:
    """The upper bound is a second check on the verifier. Only the error of sampling may put a set above it."""
    candidates = [block.sets.get(kind), block.pending.get(kind) if with_pending else None]
    kept = max(filter(None, candidates), key=lambda kept: kept.rank, default=None)
    if kept is None or block.upper_bound is None or kept.volume <= block.upper_bound:
        return kept
    relative_error = _SAMPLING_ERROR * max(1, block.problem.n - _WELL_SAMPLED_STATES)
    error = relative_error * kept.volume + _STANDARD_ERRORS * (kept.volume_error or 0)
    if kept.volume - error > block.upper_bound:
        raise BoundError(kind, kept.volume, block.upper_bound)
    return replace(kept, volume=block.upper_bound)
