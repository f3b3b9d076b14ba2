"""What the search for a partition has found. It is stored in a permanent schema, and outlives any strategy."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.refinement.fitting import Solved
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.geometry.fan import Fan
from pwse_refine.search.block import BlockState

CANDIDATE = np.dtype(
    [
        ("round", "<i4"),
        ("rule", "<i2"),  # an index into the tallies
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
    """A proved partition that later candidates may start from."""

    candidate: int  # its row in the log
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
class FanResults:
    fan_problem: FanProblem | None = None  # None where no fan can be built
    starts: tuple[Fan, ...] = ()  # the user's partitions, until they are tried
    unproved: Solved | None = None  # the best partition, if a damaged store has lost its set
    members: list[Member] = field(default_factory=list)  # the best. Earlier releases kept a few more behind it.
    leaders: dict[int, Member] = field(default_factory=dict)  # the best member after each round that changed it
    tallies: dict[str, Tally] = field(default_factory=dict)
    candidates: Array = field(default_factory=lambda: np.zeros(0, CANDIDATE))
    history: Array = field(default_factory=lambda: np.zeros(0, ROUND))
    idle_rounds: int = 0  # in a row, in which no rule found a new partition
    close_enough: bool = False  # whether the piecewise set all but fills the first bound

    @property
    def is_seeded(self) -> bool:
        return len(self.history) > 0

    @property
    def best_partition(self) -> Fan | None:
        """In the user's coordinates."""
        if self.fan_problem is None or not self.members:
            return None
        fan = self.members[0].solved.partition
        return Fan(unit(fan.rays @ np.linalg.inv(self.fan_problem.model.W)), fan.cells)

    @property
    def seconds(self) -> float:
        """At the end of the last round."""
        return float(self.history["seconds"][-1]) if self.is_seeded else 0.0

    @property
    def rounds(self) -> int:
        """After the seeds; -1 until they are done."""
        return len(self.history) - 1


def fan_results(block: BlockState) -> FanResults:
    results: FanResults = block.results.setdefault("piecewise", FanResults())
    return results
