"""All that a run knows. A resumed run needs nothing else."""

from __future__ import annotations

import math
from dataclasses import astuple, dataclass, field, replace

import numpy as np

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.errors import BoundError, InputError
from pwse_refine.kinds import sought_kinds
from pwse_refine.methods.piecewise.results import ROUND, Tally
from pwse_refine.numerics.arrays import Array
from pwse_refine.prepare.reduction.products import product_of
from pwse_refine.prepare.reduction.split import split
from pwse_refine.problem.blocks import factor
from pwse_refine.problem.problem import Problem
from pwse_refine.search.block import BlockState
from pwse_refine.search.options import Options


@dataclass(eq=False)
class State:
    problem: Problem
    options: Options
    blocks: list[BlockState]
    sets: dict[str, VerifiedSet] = field(default_factory=dict)  # of the whole problem, as `gather` left them
    stored_history: Array = field(default_factory=lambda: np.zeros(0, ROUND))  # of a split run, as it was read
    _factors: dict[str, list[VerifiedSet]] = field(default_factory=dict)

    @staticmethod
    def new(problem: Problem, options: Options) -> State:
        blocks = [BlockState(factor(problem, copies[0]), copies) for copies in split(problem)]
        return State(problem, options, blocks or [BlockState(problem, [np.arange(problem.n)])])

    @property
    def is_split(self) -> bool:
        return self.blocks[0].problem is not self.problem

    @property
    def seeded(self) -> bool:
        return all(block.fans.is_seeded for block in self.blocks)

    @property
    def rounds(self) -> int:
        return max(self._fan_rounds, *(len(block.hull or ()) - 1 for block in self.blocks))

    @property
    def _fan_rounds(self) -> int:
        return max(0, *(block.fans.rounds for block in self.blocks))

    @property
    def upper_bound(self) -> float | None:
        """Blocks that share a disturbance or a mode can only do worse together, so the product is a bound."""
        bounds = [block.upper_bound for block in self.blocks for _ in block.copies]
        return None if None in bounds else math.prod(bound or 0.0 for bound in bounds)

    @property
    def maximal(self) -> bool:
        """Whether the polytope is the maximal set."""
        return all(block.maximal for block in self.blocks)

    @property
    def best_kind(self) -> str | None:
        """The kind of the largest set. A maximal polytope wins whatever the sampled volumes say."""
        kinds = [kind.name for kind in sought_kinds() if kind.name in self.sets]
        if self.maximal and "polytope" in kinds:
            return "polytope"
        return max(kinds, key=lambda kind: self.sets[kind].volume, default=None)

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
            own = dict.fromkeys(note for step in sorted(block.notes) for note in block.notes[step])
            notes += [f"In the block of {names}: {note}" if self.is_split else note for note in own]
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

    @property
    def tallies(self) -> dict[str, Tally]:
        rows: dict[str, list[tuple[float, ...]]] = {}
        for block in self.blocks:
            for name, tally in block.fans.tallies.items():
                rows.setdefault(name, []).append(astuple(tally))
        return {name: Tally(*map(sum, zip(*own, strict=True))) for name, own in rows.items()}

    @property
    def candidates(self) -> Array:
        """The blocks' logs, one after another."""
        names = list(self.tallies)
        logs = list[Array]()
        for block in self.blocks:
            log = block.fans.candidates.copy()
            log["rule"] = np.array([names.index(name) for name in block.fans.tallies], int)[log["rule"]]
            log["parent"][log["parent"] >= 0] += sum(map(len, logs))
            logs.append(log)
        return np.concatenate(logs)

    @property
    def history(self) -> Array:
        if not self.is_split:
            return self.blocks[0].fans.history
        history = np.zeros(self._fan_rounds + 1 if self.seeded else 0, ROUND)
        history["volume"] = 1
        for block in self.blocks if self.seeded else ():
            own = block.fans.history[np.arange(len(history)).clip(0, block.fans.rounds)]
            instead = block.sets["polytope"].volume if "polytope" in block.sets else 0.0
            history["volume"] *= np.where(own["volume"] > 0, own["volume"], instead) ** len(block.copies)
            history["seconds"] = np.maximum(history["seconds"], own["seconds"])
        # Another processor may round the product otherwise. What was stored stays as it was.
        stored = self.stored_history["volume"][: len(history)]
        again = history["volume"][: len(stored)]
        again[:] = np.where(np.isclose(again, stored, rtol=1e-12, atol=0), stored, again)
        return history

    def change(self, options: Options) -> None:
        """From here on."""
        if options.pieces < self.options.pieces:
            fans = [member.solved.partition for block in self.blocks for member in block.fans.members]
            on_graph = [] if self.problem.is_plain or "piecewise" not in self.sets else [self.sets["piecewise"].pieces]
            if options.pieces < (most := max([1, *on_graph, *(fan.pieces for fan in fans)])):
                raise InputError(f"pieces: the stored sets already have {most}; start a new run for fewer")
            for block in self.blocks:  # the candidates under way may have too many
                block.checkpoints.pop("piecewise", None)
                block.pending.pop("piecewise", None)
        held = max((block.sets["hull"].pieces for block in self.blocks if "hull" in block.sets), default=0)
        if options.ellipsoids < held:
            raise InputError(f"ellipsoids: the stored hull already has {held}; start a new run for fewer")
        if (options.pieces, options.rules) != (self.options.pieces, self.options.rules):
            for block in self.blocks:
                block.fans.idle_rounds = 0
        self.options = options

    def gather(self, with_pending: bool = True) -> None:
        """Make `sets` from the blocks' sets, with or without those that wait for their turn."""
        for kind in (kind.name for kind in sought_kinds()):
            found = [_best(block, kind, with_pending) for block in self.blocks]
            if any(found):
                found = [
                    kept or _stand_in(block, kind, with_pending) for kept, block in zip(found, self.blocks, strict=True)
                ]
            factors = [kept for kept in found if kept]
            if len(factors) < len(found) or self._factors.get(kind) == factors:
                continue
            placed = [
                (states, kept) for block, kept in zip(self.blocks, factors, strict=True) for states in block.copies
            ]
            self._factors[kind] = factors
            self.sets[kind] = product_of(self.problem, placed, kind) if self.is_split else factors[0]


def _stand_in(block: BlockState, kind: str, with_pending: bool) -> VerifiedSet | None:
    """A product is of a searched kind if one factor is. The other blocks give the best that they have."""
    others = {"piecewise": ("polytope",), "hull": ("polytope", "piecewise", "ellipsoid")}.get(kind, ())
    found = filter(None, (_best(block, other, with_pending) for other in others))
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
