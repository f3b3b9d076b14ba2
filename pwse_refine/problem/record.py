"""The data of a problem, and what follows from them at once."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pwse_refine.check.problem.limits import Limits
from pwse_refine.check.problem.posed import PosedProblem
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.graph import Graph


@dataclass(frozen=True)
class Source:
    """What a proof file says of the problem."""

    keys: dict[str, Any]  # in their plain form
    transforms: dict[str, Any]  # the witnesses for the checker's transforms
    is_as_stated: bool = True  # otherwise it is the sampled model in doubles, which is all that an old store has

    @property
    def digest(self) -> str:
        """It names the problem, whatever its file was called and however its numbers were typed."""
        keys = {key: entry for key, entry in self.keys.items() if key != "name"}
        return hashlib.sha256(json.dumps(keys, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


@dataclass(frozen=True, eq=False, repr=False)
class ProblemRecord(PosedProblem):
    """`Problem` adds the constructor that takes the user's keys, and the ways to pose it again."""

    name: str
    stated: dict[str, Any]  # the keys as they were typed, for a sweep to vary
    source: Source
    table: dict[str, Any]  # what a run store keeps. It is empty for a derived problem.
    declares_edge_known: (
        bool  # where no node has several edges, it is known anyway. The C filter takes the user's word.
    )
    sample_time: float | None
    between_samples: bool  # whether the limits hold at all times
    real_modes: int | None  # as in `Plant`
    stated_graph: Graph | None
    kept_bounded: Limits  # those of the limits on the state that keep an unstable line from running away
    gain: Array | None
    before_gain: ProblemRecord | None

    @cached_property
    def modes(self) -> tuple[tuple[Array, Array], ...]:
        return tuple((mode.A, mode.B) for mode in self.system.modes)

    @cached_property
    def offsets(self) -> Array:
        return np.array([mode.offset for mode in self.system.modes])

    @property
    def graph(self) -> Graph:
        return self.stated_graph or Graph.of_one_node(len(self.modes))

    @property
    def edges(self) -> list[list[int]]:
        return list(self.graph.edges.tolist())
