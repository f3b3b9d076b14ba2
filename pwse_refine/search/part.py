"""The search on one block of the problem. Most problems are a single block."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.baselines.bound import KernelBound
from pwse_refine.baselines.centring import Centred
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.reduction.reduced import Reduction
from pwse_refine.refinement.drafting import Move
from pwse_refine.refinement.fitting import Solved
from pwse_refine.refinement.stages import Judged, Stage, Terms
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


@dataclass(frozen=True, eq=False)
class Lane:
    """A candidate under way, with its next slice of work."""

    number: int  # of the slice, in the order of planning
    rule: str
    parent: int  # the row of the kept candidate that it stems from, or -1
    base: float  # the proved score that it set out from, or zero
    stage: Stage
    terms: Terms
    seconds: float = 0.0
    result: Stage | Judged | None = None  # once the slice is done, until all earlier ones are done too
    lag: int = 0  # the later slices that a long one lets pass

    @property
    def turn(self) -> tuple[int, int]:
        return self.number + self.lag, self.number


@dataclass(eq=False)
class Part:
    problem: Problem
    copies: list[Array]  # the states of each block that equals this one
    # What needs no partition. Sets and the bound are for `problem`; the rest is for the reduced problem.
    steps: set[str] = field(default_factory=set)  # those that are done
    reduction: Reduction | None = None
    centred: Centred | None = None
    first_bound: KernelBound | None = None
    sets: dict[str, VerifiedSet] = field(default_factory=dict)
    upper_bound: float | None = None
    outline: dict[str, Array] = field(default_factory=dict)  # the bound, as H, h and center
    maximal: bool = False  # whether the polytope is the maximal set
    notes: dict[str, list[str]] = field(default_factory=dict)  # by step
    # The search for a partition.
    setting: Setting | None = None  # None where no fan can be built
    starts: tuple[Stage, ...] = ()  # seeds that wait for a lane
    lanes: list[Lane] = field(default_factory=list)  # in the order of their turns
    slices: int = 0  # planned so far
    ended: int = 0  # candidates that have ended in this round
    idle_rounds: int = 0  # in a row, in which no rule found a new partition
    close_enough: bool = False  # whether the piecewise set all but fills the first bound
    members: list[Member] = field(default_factory=list)  # best first
    leaders: dict[int, Member] = field(default_factory=dict)  # the best member after each round that changed it
    moves: list[Move] = field(default_factory=list)  # that paid but did not win, to be combined
    tallies: dict[str, Tally] = field(default_factory=dict)
    candidates: Array = field(default_factory=lambda: np.zeros(0, CANDIDATE))
    history: Array = field(default_factory=lambda: np.zeros(0, ROUND))

    @property
    def rounds(self) -> int:
        """After the seeds; -1 until they are done."""
        return len(self.history) - 1

    def offer(self, kind: str, kept: VerifiedSet | None) -> float:
        """Keep the set if it is the largest of its kind, and return the volume that it adds."""
        held = self.sets.get(kind)
        if kept is None or (held is not None and (kept.volume, kept.text) <= (held.volume, held.text)):
            return 0.0
        self.sets[kind] = kept
        return kept.volume - (held.volume if held else 0.0)

    @property
    def waiting_sets(self) -> list[VerifiedSet]:
        """Proved piecewise sets whose lanes wait for their turn."""
        return [lane.result.kept for lane in self.lanes if isinstance(lane.result, Judged) and lane.result.kept]
