"""A problem as the user stated it: checked, in numbers, and not yet transformed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.graph import Graph
from pwse_refine.problem.limits import Limits, NodeLimits
from pwse_refine.problem.sampling import Plant


@dataclass(frozen=True, eq=False)
class Output:
    """Limits on `Cx + Du`."""

    C: Array
    D: Array
    limits: Limits


@dataclass(frozen=True, eq=False)
class Stored:
    """The results of transforms that a run store keeps, so that no later release works them out anew."""

    between_samples: dict[str, Any] | None
    kept_bounded: dict[str, Any] | None


@dataclass(frozen=True, eq=False)
class Statement:
    keys: dict[str, Any]  # as a file would have them
    name: str
    plant: Plant
    sample_time: float | None
    hold_period: float | None  # the sample time, if the plant is in continuous time and is to be sampled
    stays_continuous: bool
    graph: Graph | None
    mode_known: bool
    # Where no node has several edges, the edge is known anyway. But the C filter takes what the user has declared.
    declares_edge_known: bool
    is_mixed: bool  # whether any mixture of the modes may act
    state: Limits
    input: Limits
    delay: int
    change: Limits  # on `u(k) - u(k-1)`
    output: Output | None
    node_limits: tuple[NodeLimits, ...]  # empty if the key `nodes` is left out
    between_samples: bool  # whether the limits are to hold at all times
    is_held: bool  # whether w is constant over a sample
    noise: Limits | None
    contraction: float | None
    center: Array | None  # with or without the past inputs
    gain: Array | None  # the same
    stored: Stored | None = None
    is_precise: bool = False  # whether the time between samples is to lose as little as it can


def past_inputs(delay: int, change: Limits) -> int:
    """How many must be remembered."""
    return max(delay, 1) if len(change.h) else delay
