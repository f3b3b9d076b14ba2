"""How to enclose what a disturbance adds by changing within a sample.

Usually it is counted about its mean. Where a held column is all but zero, it is closer to widen nothing. In a stiff
plant it is closer to pin w to its middle.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pwse_refine.check.arithmetic.polyhedra import independent_blocks
from pwse_refine.check.arithmetic.rationals import product, rounded
from pwse_refine.check.problem.disturbances import summands_of
from pwse_refine.check.problem.ends import variable_ends
from pwse_refine.check.problem.limits import Limits
from pwse_refine.check.problem.statement import Plant
from pwse_refine.check.sampling.flow import TooManyParts
from pwse_refine.check.sampling.gusts import Gusts
from pwse_refine.check.tables import Entries
from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.values import TINY

_NEGLIGIBLE = 1e-10  # of the held disturbance
_LARGE_REMAINDER = 0.05  # of the held disturbance: from here on a trend is worth its corners ...
_MOST_CORNERS = 64  # ... up to so many
_LEAST_PIVOT = 0.1  # of its column's largest entry
_OPEN_STATE_UNIT = 10  # a state with no limits counts so many times less than the one that is disturbed most
_MUCH_CLOSER = 0.8  # in mean width: another way has more corners, so it must gain this much
_LONGER = (
    1 + 1e-12
)  # a direction is so much longer than its coordinates ask for, which covers the rounding of their sum

_Plan = dict[str, Any]


def gust_plan(gusts: Gusts, state: Limits) -> _Plan:
    try:
        return _closest(gusts, state)
    except TooManyParts:
        raise InputError(
            "disturbance.held: the plant moves too fast for a bound on a disturbance that changes within a sample; "
            "shorten sample_time, or set it to true if w is constant over each sample"
        ) from None


def _closest(gusts: Gusts, state: Limits) -> _Plan:
    lower, upper = variable_ends(state)
    enclosing = _Enclosing(gusts, (upper - lower) / 2)
    if gusts.statement.is_mixed:
        return enclosing.closer(enclosing.plan({}), enclosing.plan({}, widens=False))
    usual = _about_the_mean(enclosing, gusts)
    widening = np.max([np.abs(mode["along"]).sum(axis=1) for mode in usual["modes"]], axis=0)
    if not (widening > _LARGE_REMAINDER * rounded(gusts.halves)).any():
        return usual
    return enclosing.closer(usual, enclosing.plan({"pinned": True}, widens=False))


def _about_the_mean(enclosing: _Enclosing, gusts: Gusts) -> _Plan:
    """With trends, if they are worth their corners."""
    without_trends = enclosing.plan({"trending": []})
    is_felt = np.any([kernel.halves != 0 for kernel in gusts.kernels], axis=0)
    trending = [k for k, block in enumerate(gusts.blocks) if is_felt[block].any()]
    if not trending:
        return without_trends
    with_trends = enclosing.plan({"trending": trending})
    summands = summands_of(gusts.statement.plant.disturbance, "disturbance")
    vertices = np.array([len(set(map(tuple, summand))) for summand in summands], float)
    corners = _corners(with_trends) * vertices[trending].prod()
    if corners <= _corners(without_trends):
        return with_trends
    is_affordable = corners * vertices.prod() <= _MOST_CORNERS
    return with_trends if is_affordable and enclosing.share() > _LARGE_REMAINDER else without_trends


def _corners(plan: _Plan) -> float:
    return float(np.prod([2.0 * size for size in plan["group_sizes"]]))


class _Enclosing:
    """From each mode's zonotope to a wider range and a few directions.

    Gaussian elimination chooses the directions. It keeps the zeros of a plant, and rounds alike on every processor.
    """

    def __init__(self, gusts: Gusts, units: Array) -> None:
        """`units` has the half-width of each state's limits, which may be infinite."""
        generators, held, halves = gusts.generators, gusts.held, gusts.halves
        n = len(units)
        self._gusts = gusts
        self._is_driven = np.any([generator[:, n:] != 0 for generator in generators], axis=0) & (halves != 0)
        coupled = np.any([generator[:, :n] != 0 for generator in generators], axis=0) | np.eye(n, dtype=bool)
        self._blocks = independent_blocks(np.vstack([coupled, self._is_driven.T]))
        reach = np.max([rounded(product(E.size, halves)) for E in held], axis=0)
        is_limited = np.isfinite(units) & (units > 0)
        largest = (reach[is_limited] / units[is_limited]).max(initial=0) or 1.0
        units = np.where(is_limited, units * largest, _OPEN_STATE_UNIT * np.where(reach > 0, reach, reach.max() or 1))
        self._units = 2.0 ** np.frexp(units)[1][:, None]

    def share(self) -> float:
        """The size of the remainder with no trends, over that of the held disturbance."""
        remainders = self._gusts.remainders(Entries({"trending": []}))[0]
        return max(float((rounded(remainder.size.sum(axis=1)) / self._units[:, 0]).max()) for remainder in remainders)

    def closer(self, usual: _Plan, other: _Plan) -> _Plan:
        gusts = self._gusts
        widths = [self._mean_width(gusts.changes(Entries(plan)).applied_to(gusts.sampled)) for plan in (usual, other)]
        return other if widths[1] < _MUCH_CLOSER * widths[0] else usual

    def _mean_width(self, plant: Plant) -> float:
        """Of what the disturbance adds in the worst mode, along the axes and the diagonals between two of them."""
        axes = np.eye(len(self._units))
        aims = np.vstack([*(axes + sign * axes[:, None] for sign in (1, -1))]).reshape(-1, len(axes)) / self._units.T
        summands = rounded(summands_of(plant.disturbance, "disturbance"))
        return max(float(np.ptp(summands @ (aims @ mode.E).T, axis=1).sum()) for mode in plant.modes)

    def plan(self, way: _Plan, widens: bool = True) -> _Plan:
        """`way` chooses the zonotopes."""
        alongs = []
        by_block: list[list[tuple[Array, Array]]] = [[] for _ in self._blocks]
        for held, remainder in zip(self._gusts.held, self._gusts.remainders(Entries(way))[0], strict=True):
            columns = rounded(held.mid) / self._units if widens else np.zeros(held.mid.shape)
            along, rest = self._along_held(columns, rounded(remainder.mid) / self._units)
            alongs.append(along)
            for block, by_mode in zip(self._blocks, by_block, strict=True):
                by_mode.append(_eliminated(rest * np.isin(np.arange(len(rest)), block)[:, None]))
        directions, coordinates, sizes = zip(*map(self._grouped, by_block), strict=True)
        modes = [
            {"along": along, "across": np.vstack(across)} for along, *across in zip(alongs, *coordinates, strict=True)
        ]
        group_sizes = [size for of_block in sizes for size in of_block]
        return way | {"directions": np.concatenate(directions, axis=2), "group_sizes": group_sizes, "modes": modes}

    def _along_held(self, held: Array, rest: Array) -> tuple[Array, Array]:
        """The generators' coordinates along the held columns, and what is left. A pivot is a state that w drives."""
        sizes = np.abs(held).max(axis=0).clip(TINY)
        combinations = np.eye(held.shape[1])
        along = np.zeros((held.shape[1], rest.shape[1]))
        may_pivot = self._is_driven.copy()
        while (merits := np.abs(held) / sizes * may_pivot).max() > _LEAST_PIVOT:
            row, column = np.unravel_index(merits.argmax(), merits.shape)
            shares = rest[row] / held[row, column]
            rest = rest - np.outer(held[:, column], shares)
            along = along + np.outer(combinations[:, column], shares)
            shares = held[row] / held[row, column]
            combinations = combinations - np.outer(combinations[:, column], shares)
            held = held - np.outer(held[:, column], shares)
            may_pivot[:, column] = False
        return along, rest

    def _grouped(self, by_mode: list[tuple[Array, Array]]) -> tuple[Array, list[Array], list[int]]:
        """One block's directions and coordinates in each mode, and the sizes of its groups.

        Up to two directions stay a box. More would have too many corners, so they share one group: a box lies in the
        hull of its half-axes, each over a share, if the shares add up to 1.
        """
        count = max(len(coordinates) for _, coordinates in by_mode)
        bases = np.array([np.pad(basis, ((0, 0), (0, count - basis.shape[1]))) for basis, _ in by_mode])
        padded = [np.pad(coordinates, ((0, count - len(coordinates)), (0, 0))) for _, coordinates in by_mode]
        lengths = np.array([np.abs(coordinates).sum(axis=1) for coordinates in padded]) * _LONGER
        if count > 2:
            weights = np.sqrt((np.abs(bases) * lengths[:, None]).max(axis=(0, 1)))
            lengths = lengths * (weights.sum() / weights)
        across = [coordinates / length.clip(TINY)[:, None] for coordinates, length in zip(padded, lengths, strict=True)]
        return bases * lengths[:, None] * self._units, across, [count] if count > 2 else [1] * count


def _eliminated(rest: Array) -> tuple[Array, Array]:
    """A basis, as columns, and coordinates in it, that leave only a negligible part of the generators."""
    basis = np.zeros((len(rest), 0))
    coordinates = np.zeros((0, rest.shape[1]))
    while np.abs(rest).sum(axis=1).max() > _NEGLIGIBLE and len(coordinates) < len(rest):
        row = np.abs(rest).sum(axis=1).argmax()
        column = np.abs(rest[row]).argmax()
        basis = np.c_[basis, rest[:, column] / rest[row, column]]
        coordinates = np.vstack([coordinates, rest[row]])
        rest = rest - np.outer(basis[:, -1], coordinates[-1])
    return basis, coordinates
