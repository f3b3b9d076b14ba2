"""All that a run knows. A resumed run needs nothing else."""

from __future__ import annotations

import math
from dataclasses import astuple, dataclass, field, replace

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.errors import BoundError, InputError
from pwse_refine.options import Options
from pwse_refine.reduction.products import product_of
from pwse_refine.reduction.split import split
from pwse_refine.search.part import ROUND, Part, Tally
from pwse_refine.systems.blocks import factor
from pwse_refine.systems.problem import Problem

RELEASED_KINDS = ("ellipsoid", "polytope", "piecewise")  # `best` is the largest of these
SET_KINDS = (*RELEASED_KINDS, "implicit")


@dataclass(eq=False)
class State:
    problem: Problem
    options: Options
    parts: list[Part]
    sets: dict[str, VerifiedSet] = field(default_factory=dict)  # of the whole problem, as `gather` left them
    stored_history: Array = field(default_factory=lambda: np.zeros(0, ROUND))  # of a split run, as it was read
    _factors: dict[str, list[VerifiedSet]] = field(default_factory=dict)

    @staticmethod
    def new(problem: Problem, options: Options) -> State:
        blocks = [Part(factor(problem, copies[0]), copies) for copies in split(problem)]
        return State(problem, options, blocks or [Part(problem, [np.arange(problem.n)])])

    @property
    def is_split(self) -> bool:
        return self.parts[0].problem is not self.problem

    @property
    def seeded(self) -> bool:
        return all(len(part.history) for part in self.parts)

    @property
    def rounds(self) -> int:
        return max(0, *(part.rounds for part in self.parts))

    @property
    def upper_bound(self) -> float | None:
        """Blocks that share a disturbance or a mode can only do worse together, so the product is a bound."""
        bounds = [part.upper_bound for part in self.parts for _ in part.copies]
        return None if None in bounds else math.prod(bound or 0.0 for bound in bounds)

    @property
    def maximal(self) -> bool:
        """Whether the polytope is the maximal set."""
        return all(part.maximal for part in self.parts)

    @property
    def best_kind(self) -> str | None:
        """The kind of the largest set. A maximal polytope wins whatever the sampled volumes say."""
        kinds = [kind for kind in RELEASED_KINDS if kind in self.sets]
        if self.maximal and "polytope" in kinds:
            return "polytope"
        return max(kinds, key=lambda kind: self.sets[kind].volume, default=None)

    @property
    def volume_is(self) -> str:
        """What the volumes are volumes of, where the sets are unbounded."""
        texts = [
            part.reduction.volume_is_for(tuple(self.problem.state.names[k] for k in states))
            for part in self.parts
            for states in part.copies
            if part.reduction
        ]
        return "; ".join(dict.fromkeys(filter(None, texts)))

    @property
    def notes(self) -> list[str]:
        notes = [f"Volumes are measured {self.volume_is}."] if self.volume_is else []
        if self.is_split:
            blocks = sum(len(part.copies) for part in self.parts)
            notes.append(
                f"The problem splits into {blocks} blocks, of {len(self.parts)} kinds, so its sets are products."
            )
        for part in self.parts:
            names = ", ".join(part.problem.state.names)
            own = dict.fromkeys(note for step in sorted(part.notes) for note in part.notes[step])
            notes += [f"In the block of {names}: {note}" if self.is_split else note for note in own]
        return notes

    @property
    def outline(self) -> dict[str, Array]:
        """The upper bound as a polytope."""
        if not self.is_split or not all(part.outline for part in self.parts):
            return {} if self.is_split else self.parts[0].outline
        axes = np.eye(self.problem.n)
        blocks = [(axes[states], part.outline) for part in self.parts for states in part.copies]
        return {
            "H": np.vstack([own["H"] @ place for place, own in blocks]),
            "h": np.concatenate([own["h"] for _, own in blocks]),
            "center": np.sum([own["center"] @ place for place, own in blocks], axis=0),
        }

    @property
    def tallies(self) -> dict[str, Tally]:
        rows: dict[str, list[tuple[float, ...]]] = {}
        for part in self.parts:
            for name, tally in part.tallies.items():
                rows.setdefault(name, []).append(astuple(tally))
        return {name: Tally(*map(sum, zip(*own, strict=True))) for name, own in rows.items()}

    @property
    def candidates(self) -> Array:
        """The blocks' logs, one after another."""
        names, logs = list(self.tallies), list[Array]()
        for part in self.parts:
            log = part.candidates.copy()
            log["rule"] = np.array([names.index(name) for name in part.tallies], int)[log["rule"]]
            log["parent"][log["parent"] >= 0] += sum(map(len, logs))
            logs.append(log)
        return np.concatenate(logs)

    @property
    def history(self) -> Array:
        if not self.is_split:
            return self.parts[0].history
        history = np.zeros(self.rounds + 1 if self.seeded else 0, ROUND)
        history["volume"] = 1
        for part in self.parts if self.seeded else ():
            own = part.history[np.arange(len(history)).clip(0, part.rounds)]
            instead = part.sets["polytope"].volume if "polytope" in part.sets else 0.0
            history["volume"] *= np.where(own["volume"] > 0, own["volume"], instead) ** len(part.copies)
            history["seconds"] = np.maximum(history["seconds"], own["seconds"])
        # Another processor may round the product otherwise. What was stored stays as it was.
        stored = self.stored_history["volume"][: len(history)]
        again = history["volume"][: len(stored)]
        again[:] = np.where(np.isclose(again, stored, rtol=1e-12, atol=0), stored, again)
        return history

    def change(self, options: Options) -> None:
        """From here on."""
        if options.pieces < self.options.pieces:
            fans = [member.solved.partition for part in self.parts for member in part.members]
            if options.pieces < (most := max((fan.pieces for fan in fans), default=1)):
                raise InputError(f"pieces: the stored sets already have {most}; start a new run for fewer")
            for part in self.parts:
                part.lanes = []
        if (options.pieces, options.rules) != (self.options.pieces, self.options.rules):
            for part in self.parts:
                part.idle_rounds = 0
        self.options = options

    def gather(self, waiting: bool = True) -> None:
        """Make `sets` from the parts' sets, with or without those that wait for their turn."""
        for kind in SET_KINDS:
            found = [_best(part, kind, waiting) for part in self.parts]
            if kind == "piecewise" and any(found):
                found = [kept or _best(part, "polytope", waiting) for kept, part in zip(found, self.parts, strict=True)]
            factors = [kept for kept in found if kept]
            if len(factors) < len(found) or self._factors.get(kind) == factors:
                continue
            blocks = [(states, kept) for part, kept in zip(self.parts, factors, strict=True) for states in part.copies]
            self._factors[kind] = factors
            self.sets[kind] = product_of(self.problem, blocks, kind) if self.is_split else factors[0]


def _best(part: Part, kind: str, waiting: bool) -> VerifiedSet | None:
    """The upper bound is a second check on the verifier. Only the error of sampling may put a set above it."""
    found = [part.sets.get(kind), *(part.waiting_sets if waiting and kind == "piecewise" else ())]
    kept = max(filter(None, found), key=lambda kept: kept.volume, default=None)
    if kept is None or part.upper_bound is None or kept.volume <= part.upper_bound:
        return kept
    error = 0.01 * max(1, part.problem.n - 4) * kept.volume + 4 * (kept.volume_error or 0)
    if kept.volume - error > part.upper_bound:
        raise BoundError(kind, kept.volume, part.upper_bound)
    return replace(kept, volume=part.upper_bound)
