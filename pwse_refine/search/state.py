"""All that a run knows between two rounds. A resumed run needs nothing else."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.options import Options
from pwse_refine.refinement.drafting import Move
from pwse_refine.refinement.fitting import Solved
from pwse_refine.sdp.setting import Setting
from pwse_refine.systems.problem import Problem

CANDIDATE = np.dtype(
    [
        ("round", "<i4"),
        ("rule", "<i2"),  # an index into the state's tallies
        ("outcome", "<i2"),
        ("parent", "<i8"),  # a row of this table, or -1
        ("key", "<i8"),
        ("pieces", "<i4"),
        ("seconds", "<f4"),
        ("volume", "<f8"),
    ]
)
ROUND = np.dtype([("volume", "<f8"), ("seconds", "<f8")])
SET_KINDS = ("ellipsoid", "polytope", "piecewise")


@dataclass(frozen=True, eq=False)
class Member:
    """A partition that is kept alive."""

    candidate: int
    solved: Solved


@dataclass
class Tally:
    """What a rule has done. The recent figures fade from round to round."""

    tried: int = 0
    kept: int = 0
    gain: float = 0.0  # the volume that it added to the best piecewise set
    seconds: float = 0.0
    recent_tries: float = 0.0
    recent_gain: float = 0.0


@dataclass(eq=False)
class State:
    problem: Problem
    options: Options
    seeded: bool = False  # whether round 0 is complete
    sets: dict[str, VerifiedSet] = field(default_factory=dict)
    upper_bound: float | None = None
    maximal: bool = False  # whether the polytope is the maximal set
    notes: list[str] = field(default_factory=list)
    setting: Setting | None = None  # None where no fan can be built
    outline: dict[str, Array] = field(default_factory=dict)  # the kernel bound, as H and h in the user's coordinates
    members: list[Member] = field(default_factory=list)  # best first
    moves: list[Move] = field(default_factory=list)  # the last round's winners, for the next to combine
    tallies: dict[str, Tally] = field(default_factory=dict)
    idle_rounds: int = 0  # in a row, in which no rule found a new partition
    candidates: Array = field(default_factory=lambda: np.zeros(0, CANDIDATE))
    history: Array = field(default_factory=lambda: np.zeros(0, ROUND))

    @property
    def rounds(self) -> int:
        return max(0, len(self.history) - 1)

    @property
    def best_kind(self) -> str | None:
        """The kind of the largest set. A maximal polytope wins whatever the sampled volumes say."""
        kinds = [kind for kind in SET_KINDS if kind in self.sets]
        return "polytope" if self.maximal else max(kinds, key=lambda kind: self.sets[kind].volume, default=None)

    def offer(self, kind: str, kept: VerifiedSet | None) -> float:
        """Keep the set if it is the largest of its kind, and return the volume that it adds."""
        before = self.sets[kind].volume if kind in self.sets else 0.0
        if kept is None or kept.volume <= before:
            return 0.0
        self.sets[kind] = kept
        if self.upper_bound is not None:  # volumes are sampled, so a maximal set can measure a hair above its bound
            self.upper_bound = max(self.upper_bound, kept.volume)
        return kept.volume - before
