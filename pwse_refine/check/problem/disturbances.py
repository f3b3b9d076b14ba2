"""The bounded disturbance w in `x+ = Ax + Bu + Ew`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arithmetic import Array, generators, independent_blocks, product, rational, rounded
from ..errors import InputError, NumericalError
from .limits import Limits
from .modes import Mode

_MOST_VERTICES = 2048  # of one block of tied disturbances
MOST_CORNERS = 4096  # of the whole range, where each must be tried


@dataclass(frozen=True, eq=False)
class Disturbance:
    """Its range W is the sum of the hulls of the `summands`, so a box of p sides needs 2 p points, not `2^p`."""

    E: Array  # for each mode
    limits: Limits
    measured: bool
    summands: Array  # rationals, as (summand, vertex, coordinate); a summand with fewer vertices repeats some
    varies: bool  # whether it adds more than a constant

    @staticmethod
    def of(modes: tuple[Mode, ...], limits: Limits, measured: bool) -> Disturbance:
        E = np.array([mode.E for mode in modes])
        size = E.shape[2]
        summands = summands_of(limits, "disturbance")
        edges = np.concatenate(summands - summands[:, :1]).T
        varies = any((mode.exact_E @ edges).size.any() for mode in modes)
        return Disturbance(E, limits, measured and size > 0, summands, varies)

    @property
    def size(self) -> int:
        return int(self.E.shape[2])

    @property
    def middle(self) -> Array:
        """The mean of the vertices, which is the centre of symmetry if there is one."""
        return np.asarray(self.middles.sum(axis=0))

    @property
    def middles(self) -> Array:
        """Of each summand."""
        parts = rounded(self.summands)
        return np.array([np.unique(part, axis=0).mean(axis=0) for part in parts]) if self.size else np.zeros((1, 0))


def summands_of(limits: Limits, field: str) -> Array:
    """A bounded range as `Disturbance.summands` has it."""
    axes = rational(np.eye(len(limits.names)))
    if not len(axes):
        return rational([[[]]])
    parts = [_vertices(limits, block, field) @ axes[block] for block in independent_blocks(limits.H)]
    most = max(map(len, parts))
    return np.array([part[np.arange(most) % len(part)] for part in parts])


def support(summands: Array, rows: Array) -> Array:
    """The exact reach of a range along each row."""
    return np.asarray(sum(product(rows, summand.T).max(axis=1) for summand in summands), object)


def _vertices(limits: Limits, block: Array, field: str) -> Array:
    rows = limits.H[:, block].any(axis=1)
    names = ", ".join(limits.names[k] for k in block)
    try:
        polyhedron = generators(limits.exact_H[rows][:, block], limits.h[rows], _MOST_VERTICES)
    except NumericalError:
        raise InputError(f"{field}.H: the range of {names} is past the limit of {_MOST_VERTICES} vertices") from None
    if not len(polyhedron.points):
        raise InputError(f"{field}: the limits on {names} contradict each other")
    if len(polyhedron.rays) or len(polyhedron.lines):
        raise InputError(f"{field}: it must be bounded, but {names} is not; give lower and upper, or H and h")
    return polyhedron.points


def corners(generators: Array, most: int = MOST_CORNERS) -> Array:
    """Every sum of one vertex from each summand."""
    sums = generators[0, :1] * 0
    for summand in generators:
        distinct = np.array(list(dict.fromkeys(map(tuple, summand))), summand.dtype)
        if len(sums) * len(distinct) > most:
            raise NumericalError(f"the disturbance has more than {most} corners")
        sums = (sums[:, None] + distinct).reshape(len(sums) * len(distinct), -1)
    return sums
