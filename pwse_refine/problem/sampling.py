"""A plant before or after sampling, and the disturbances that sampling adds to the user's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.limits import Limits, read_limits
from pwse_refine.problem.modes import Mode

# The names of the disturbances that are none of the user's begin with these.
GAP = "gap between modes in "
WITHIN_SAMPLE = "within a sample: "


@dataclass(frozen=True, eq=False)
class Plant:
    """The modes, and the range of the disturbance that they take."""

    modes: tuple[Mode, ...]
    disturbance: Limits
    measured: bool
    continuous: tuple[Array, ...] = ()  # each listed mode's A in continuous time, if the modes were sampled
    real_modes: int | None = None  # if the modes cover mixtures: how many, from the first, are plants that can occur


def gap_columns(disturbance: Limits) -> Array:
    """Which disturbances stand for the plants between the modes, and are none of the user's."""
    return np.array([name.startswith(GAP) for name in disturbance.names], bool)


def added_columns(disturbance: Limits) -> Array:
    """Those, and the ones that stand for the changes of the user's disturbance within a sample."""
    return np.array([name.startswith((GAP, WITHIN_SAMPLE)) for name in disturbance.names], bool)


def with_more_disturbances(disturbance: Limits, names: list[str], sizes: Array) -> Limits:
    table = dict(disturbance.table)
    table["names"] = [*table["names"], *names]
    unbounded = [None] * len(disturbance.names)
    table["lower"] = [*table.get("lower", unbounded), *(-sizes).tolist()]
    table["upper"] = [*table.get("upper", unbounded), *sizes.tolist()]
    if "H" in table:
        table["H"] = np.pad(table["H"], ((0, 0), (0, len(names))))
    more = np.eye(len(disturbance.names), len(table["names"]))
    table["norms"] = [norm | {"M": norm["M"] @ more, "slope": norm["slope"] @ more} for norm in table.get("norms", [])]
    return read_limits(table, "disturbance", len(table["names"]))
