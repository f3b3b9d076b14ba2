"""All that a run knows. A resumed run needs nothing else."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.errors import BoundError
from pwse_refine.numerics.arrays import Array
from pwse_refine.prepare.reduction.split import split
from pwse_refine.problem.blocks import factor
from pwse_refine.problem.problem import Problem
from pwse_refine.search.block import BlockState
from pwse_refine.search.method import Method
from pwse_refine.search.options import Options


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
        if not self.is_split or not all(block.outline for block in self.blocks):
            return {} if self.is_split else self.blocks[0].outline
        axes = np.eye(self.problem.n)
        placed = [(axes[states], block.outline) for block in self.blocks for states in block.copies]
        return {
            "H": np.vstack([own["H"] @ place for place, own in placed]),
            "h": np.concatenate([own["h"] for _, own in placed]),
            "center": np.sum([own["center"] @ place for place, own in placed], axis=0),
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
            found = [_best(block, kind, with_pending) for block in self.blocks]
            if any(found):
                found = [
                    kept or _stand_in(block, method, with_pending)
                    for kept, block in zip(found, self.blocks, strict=True)
                ]
            factors = [kept for kept in found if kept]
            if len(factors) < len(found) or self._factors.get(kind) == factors:
                continue
            placed = [
                (states, kept) for block, kept in zip(self.blocks, factors, strict=True) for states in block.copies
            ]
            self._factors[kind] = factors
            self.sets[kind] = method.product(self.problem, placed) if self.is_split else factors[0]


def _stand_in(block: BlockState, method: Method, with_pending: bool) -> VerifiedSet | None:
    """A product is of a searched kind if one factor is. The other blocks give the best that they have."""
    found = filter(None, (_best(block, kind, with_pending) for kind in method.stand_ins))
    return max(found, key=lambda kept: kept.rank, default=None)


def _best(block: BlockState, kind: str, with_pending: bool) -> VerifiedSet | None:
    """The upper bound is a second check on the verifier. Only the error of sampling may put a set above it."""
    found = [block.sets.get(kind), block.pending.get(kind) if with_pending else None]
    kept = max(filter(None, found), key=lambda kept: kept.rank, default=None)
    if kept is None or block.upper_bound is None or kept.volume <= block.upper_bound:
        return kept
    error = 0.01 * max(1, block.problem.n - 4) * kept.volume + 4 * (kept.volume_error or 0)
    if kept.volume - error > block.upper_bound:
        raise BoundError(kind, kept.volume, block.upper_bound)
    return replace(kept, volume=block.upper_bound)
