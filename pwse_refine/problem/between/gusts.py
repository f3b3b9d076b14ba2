"""A disturbance that changes within a sample, as one that is held.

It acts as its mean over the sample, which lies in its range, plus a remainder of the order of the sample time squared.
The remainder is first enclosed by a zonotope. Each of its generators is a difference of two control points of the held
curve, less what the mean accounts for: see `flow`. That has too many corners, so it is enclosed again, in three parts:

- What lies along the held disturbance's own columns widens its range. That adds no corner.
- A few further directions become further disturbances.
- What is left is a billionth of the disturbance or less. It becomes the radius of the offset, and margins pay for it.

Where a sample is long, the disturbance also gets a *trend*. Its means under a rising and a falling weight are then
`w + trend` and `w - trend`, and both lie in its range. That loses nothing of what is linear in time.

Two other ways can be much closer, and are then taken. Where a held column is all but zero, nothing is widened. In a
stiff plant the mean says little, so w is pinned to its middle, and the zonotope encloses all that it does.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gmpy2 import mpq

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact.enclosures import Enclosure
from pwse_refine.numerics.exact.polyhedra import independent_blocks
from pwse_refine.numerics.exact.rationals import product, rational, rounded, rounded_up
from pwse_refine.problem.between.flow import ON_VARIATION, Flow, FlowPart, growth_of_mixtures
from pwse_refine.problem.disturbances import summands_of, support
from pwse_refine.problem.limits import Limits
from pwse_refine.problem.modes import Mode
from pwse_refine.problem.sampling import WITHIN_SAMPLE, Plant
from pwse_refine.problem.values import MOST_LETTERS, TINY

_NEGLIGIBLE = 1e-10  # of the held disturbance
_CLOSE = 1e-4  # of what w adds to a state: how closely the cubics follow that
_LARGE_REMAINDER = 0.05  # of the held disturbance: from here on a trend is worth its corners ...
_MOST_CORNERS = 64  # ... up to so many
_MOST_PARTS = 400
_SHORTEST_PART = mpq(1, 2**40)
_LEAST_SHARE = 0.02  # of the tolerance, which even the shortest part may use
_LEAST_PIVOT = 0.1  # of its column's largest entry
_OPEN_STATE_UNIT = 10  # a state with no limits counts so many times less than the one that is disturbed most
_MUCH_CLOSER = 0.8  # in mean width: another way has more corners, so it must gain this much


@dataclass(frozen=True, eq=False)
class Changes:
    """What a changing w adds to the sampled plant. Each array has an entry for each mode."""

    widening: Array  # of the range, along each of its axes
    trended: Array  # the entries of w that have a trend
    trends: Array  # the columns of those
    directions: Array  # further columns, each times a number from -1 to 1
    groups: list[list[int]]  # of those numbers. In a group, their sizes add up to 1 at most.
    radii: Array  # of the offset
    pinned: Array  # the middle of w, if its range shrinks to that; and otherwise empty

    @property
    def table(self) -> dict[str, Any]:
        return {key: entry if isinstance(entry, list) else entry.tolist() for key, entry in vars(self).items()}

    @staticmethod
    def from_table(table: Any) -> Changes:
        arrays = {key: np.array(table[key], float) for key in ("widening", "trends", "directions", "radii", "pinned")}
        return Changes(trended=np.array(table["trended"], int), groups=table["groups"], **arrays)

    def applied_to(self, plant: Plant) -> Plant:
        limits = self._with_trends(self._widened(plant.disturbance))
        weights = []
        for number, group in enumerate(self.groups):
            limits, group_weights = _with_cross(limits, len(group), number)
            weights.append(np.eye(self.directions.shape[2])[:, group] @ group_weights)
        modes = []
        for mode, trends, directions, radii in zip(plant.modes, self.trends, self.directions, self.radii, strict=True):
            offset = Enclosure(mode.exact_offset.mid, rounded_up(mode.exact_offset.rad + rational(radii)))
            E = Enclosure.joined(
                [mode.exact_E, trends, *(directions @ group_weights for group_weights in weights)], axis=1
            )
            modes.append(Mode.of(mode.exact_A, mode.exact_B, offset, E))
        return replace(plant, modes=tuple(modes), disturbance=limits)

    def _widened(self, limits: Limits) -> Limits:
        if len(self.pinned):
            h = product(limits.exact_H, self.pinned)
        else:
            widening = np.pad(self.widening, (0, len(limits.names) - len(self.widening)))
            h = rational(limits.h) + product(np.abs(limits.exact_H), widening)
        as_rows = limits.tightened(np.zeros(len(limits.h)))
        return replace(as_rows, h=rounded(rounded_up(h)), outer=limits.outer or limits)

    def _with_trends(self, limits: Limits) -> Limits:
        size = len(limits.names)
        names = (
            *limits.names,
            *(f"{WITHIN_SAMPLE}the trend of {limits.names[k]}"[:MOST_LETTERS] for k in self.trended),
        )
        mean = np.eye(size, len(names))
        trend = np.c_[np.zeros((size, size)), np.eye(size)[:, self.trended]]
        has_trend = np.asarray(limits.H[:, self.trended].any(axis=1))
        return limits.through(mean + trend, names) & limits[has_trend].through(mean - trend, names)


def _with_cross(limits: Limits, size: int, number: int) -> tuple[Limits, Array]:
    """With further disturbances, and the matrix that takes them to `size` numbers whose sizes add up to 1 at most.

    Beyond one number they are the weights of the corners, since that range has far fewer rows.
    """
    if size == 1:
        H = np.array([[1.0], [-1.0]])
        h = np.ones(2)
        weights: Array = np.eye(1)
    else:
        H = np.vstack([-np.eye(2 * size), np.ones(2 * size), -np.ones(2 * size)])
        h = np.r_[np.zeros(2 * size), 1, -1]
        weights = np.kron(np.eye(size), [1, -1])
    more = tuple(f"{WITHIN_SAMPLE}remainder {number}.{k}" for k in range(H.shape[1]))
    names = limits.names + more
    old, new = np.split(np.eye(len(names)), [len(limits.names)])
    cross = Limits(H, h, (f"{WITHIN_SAMPLE}remainder {number}",) * len(h), more)
    return limits.through(old, names) & cross.through(new, names), weights


def changes_of(unsampled: Plant, sampled: Plant, period: float, is_mixed: bool, units: Array) -> Changes:
    """`units` has the half-width of each state's limits, which may be infinite. It steers the choice of directions."""
    limits = unsampled.disturbance
    summands = summands_of(limits, "disturbance")
    axes = rational(np.eye(len(limits.names)))
    halves = (support(summands, axes) + support(summands, -axes)) / 2
    generators = [
        Enclosure.joined([mode.exact_A, mode.exact_E], axis=1).mid * rational(period) for mode in unsampled.modes
    ]
    held = [mode.exact_E[:, : len(halves)] for mode in sampled.modes]
    enclosing = _Enclosing(generators, held, halves, units)
    if is_mixed:
        boxes = [Enclosure.of(np.diag(_bound_for_mixtures(generators, halves)))] * len(held)
        return enclosing.closer(sampled, enclosing.changes(boxes), enclosing.changes(boxes, widens=False))
    usual = _about_the_mean(enclosing, generators, halves, limits)
    if not (usual.widening > _LARGE_REMAINDER * rounded(halves)).any():
        return usual
    exact_middle = support(summands, axes) - halves
    middle = rounded(exact_middle)
    wholes = [_Kernel(generator, halves + np.abs(exact_middle - rational(middle))).whole() for generator in generators]
    return enclosing.closer(sampled, usual, replace(enclosing.changes(wholes, widens=False), pinned=middle))


def _about_the_mean(enclosing: _Enclosing, generators: list[Array], halves: Array, limits: Limits) -> Changes:
    """With trends, if they are worth their corners."""
    blocks = independent_blocks(limits.H)
    kernels = [_Kernel(generator, halves * _turns(generator, blocks)) for generator in generators]
    without_trends = [kernel.remainder(np.zeros(0, int))[0] for kernel in kernels]
    plain = enclosing.changes(without_trends)
    is_felt = np.any([kernel.halves != 0 for kernel in kernels], axis=0)
    trending = [k for k, block in enumerate(blocks) if is_felt[block].any()]
    if not trending:
        return plain
    trended = np.concatenate([blocks[k] for k in trending])
    remainders, trends = zip(*(kernel.remainder(trended) for kernel in kernels), strict=True)
    with_trend = replace(enclosing.changes(list(remainders)), trended=trended, trends=np.array(trends))
    vertices = [len(set(map(tuple, summand))) for summand in summands_of(limits, "disturbance")]
    corners = _corners(with_trend) * np.prod([float(vertices[k]) for k in trending])
    is_large = enclosing.share(without_trends) > _LARGE_REMAINDER
    is_worth_it = corners <= _corners(plain) or (is_large and corners * np.prod(vertices, dtype=float) <= _MOST_CORNERS)
    return with_trend if is_worth_it else plain


def _corners(changes: Changes) -> float:
    return float(np.prod([2.0 * len(group) for group in changes.groups]))


def _turns(generator: Array, blocks: list[Array]) -> Array:
    """For each entry of w, whether the direction in which it acts changes. Otherwise its changes add nothing: where
    `AE` is a multiple of E, the disturbance acts as a weighted mean of its values, which is a held one."""
    n = len(generator)
    turns = np.ones(generator.shape[1] - n, bool)
    for block in blocks:
        E = generator[:, n + block]
        slopes = product(generator[:, :n], E)
        lead = np.unravel_index(np.abs(E).argmax(), E.shape)
        turns[block] = (slopes * E[lead] != E * slopes[lead]).any()
    return turns


def _bound_for_mixtures(generators: list[Array], halves: Array) -> Array:
    """A function with a slope of at most L strays from its mean by at most L / 4 on average."""
    n = len(generators[0])
    growth = growth_of_mixtures([generator[:, :n] for generator in generators])
    if growth is None:
        raise _too_fast()
    sizes = np.abs(generators).max(axis=0)
    return product(sizes[:, :n], product(growth, product(sizes[:, n:], halves))) / 4


def _too_fast() -> InputError:
    return InputError(
        "disturbance.held: the plant moves too fast for a bound on a disturbance that changes within a sample; "
        "shorten sample_time, or set it to true if w is constant over each sample"
    )


class _Kernel:
    """One mode's answer to w. The differences of the held curve's control points each multiply a point of w's range."""

    def __init__(self, generator: Array, halves: Array) -> None:
        self.halves = halves
        self._n = n = len(generator)
        self._flow = Flow(generator)
        self._steps: list[tuple[Any, Any, Enclosure]] = []  # each with its time and its share of the sample
        self._errors = rational(np.zeros(n))
        if not halves.any():
            return
        start = Enclosure.of(np.eye(*generator.shape))
        sizes = [self._flow.advanced(start, mpq(1, parts)).size[:, n:] for parts in (1, 2)]
        self._tolerances = _CLOSE * rounded(product(np.maximum(*sizes), halves))
        self._tolerances = np.maximum(self._tolerances, _CLOSE**2 * self._tolerances.max())
        for time, length, part in self._parts(start, mpq(0), mpq(1)):
            self._errors = self._errors + product(part.fourth[:, n:], halves) / ON_VARIATION
            for place in range(3):
                step = (part.controls[place + 1] - part.controls[place])[:, n:]
                self._steps.append((time + place * length / 2, length / 3, step))

    def _parts(self, start: Enclosure, time: Any, length: Any) -> Iterator[tuple[Any, Any, FlowPart]]:
        part = self._flow.part(start, length)
        if len(self._steps) > 3 * _MOST_PARTS or length < _SHORTEST_PART:
            raise _too_fast()
        errors = rounded(product(part.fourth[:, self._n :], self.halves)) / ON_VARIATION
        if (errors <= self._tolerances * max(float(length), _LEAST_SHARE)).all():
            yield time, length, part
        else:
            yield from self._parts(start, time, length / 2)
            yield from self._parts(self._flow.advanced(start, length / 2), time + length / 2, length / 2)

    def whole(self) -> Enclosure:
        """The generators of a zonotope that holds all that w adds, counted from its middle."""
        return Enclosure.joined([*(step * self.halves for _, _, step in self._steps), np.diag(self._errors)], axis=1)

    def remainder(self, trended: Array) -> tuple[Enclosure, Array]:
        """The generators of its zonotope, as columns; and the columns of the trends.

        With the shares d at the times s, the weights `d (2 s)` and `d (2 - 2 s)` each add up to 1. So the mean has the
        weights d, and the trend `d (2 s - 1)`. The trend's columns are fitted by least squares.
        """
        trends = np.zeros((self._n, len(self.halves)))
        if not self._steps:
            return Enclosure.of(np.zeros((self._n, 1))), trends[:, trended]
        total = self._steps[0][2] * 0
        moment = total.mid
        for time, _, step in self._steps:
            total = total + step
            moment = moment + step.mid * (2 * time - 1)
        spread = sum(share * (2 * time - 1) ** 2 for time, share, _ in self._steps)
        trends[:, trended] = rounded(moment / spread)[:, trended] * (self.halves[trended] != 0)
        columns = [
            (step - total * share - rational(trends) * (share * (2 * time - 1))) * self.halves
            for time, share, step in self._steps
        ]
        return Enclosure.joined([*columns, np.diag(self._errors)], axis=1), trends[:, trended]


class _Enclosing:
    """From each mode's zonotope to a wider range, a few directions and a radius.

    Gaussian elimination chooses the directions. It keeps the zeros of a plant, and rounds alike on every processor.
    """

    def __init__(self, generators: list[Array], held: list[Enclosure], halves: Array, units: Array) -> None:
        n = len(units)
        self._held = held
        self._is_driven = np.any([generator[:, n:] != 0 for generator in generators], axis=0) & (halves != 0)
        coupled = np.any([generator[:, :n] != 0 for generator in generators], axis=0) | np.eye(n, dtype=bool)
        self._blocks = independent_blocks(np.vstack([coupled, self._is_driven.T]))
        reach = np.max([rounded(product(E.size, halves)) for E in held], axis=0)
        is_limited = np.isfinite(units) & (units > 0)
        largest = (reach[is_limited] / units[is_limited]).max(initial=0) or 1.0
        units = np.where(is_limited, units * largest, _OPEN_STATE_UNIT * np.where(reach > 0, reach, reach.max() or 1))
        self._units = 2.0 ** np.frexp(units)[1][:, None]

    def share(self, remainders: list[Enclosure]) -> float:
        """The size of the remainder over that of the held disturbance."""
        return max(float((rounded(remainder.size.sum(axis=1)) / self._units[:, 0]).max()) for remainder in remainders)

    def closer(self, sampled: Plant, usual: Changes, other: Changes) -> Changes:
        widths = [self._mean_width(changes.applied_to(sampled)) for changes in (usual, other)]
        return other if widths[1] < _MUCH_CLOSER * widths[0] else usual

    def _mean_width(self, plant: Plant) -> float:
        """Of what the disturbance adds in the worst mode, along the axes and the diagonals between two of them."""
        axes = np.eye(len(self._units))
        aims = np.vstack([*(axes + sign * axes[:, None] for sign in (1, -1))]).reshape(-1, len(axes)) / self._units.T
        summands = rounded(summands_of(plant.disturbance, "disturbance"))
        return max(float(np.ptp(summands @ (aims @ mode.E).T, axis=1).sum()) for mode in plant.modes)

    def changes(self, remainders: list[Enclosure], widens: bool = True) -> Changes:
        """With no trends."""
        widenings = []
        by_block: list[list[Array]] = [[] for _ in self._blocks]
        radii = []
        for held, remainder in zip(self._held, remainders, strict=True):
            columns = rounded(held.mid) / self._units if widens else np.zeros(held.mid.shape)
            along, rest = self._along_held(columns, rounded(remainder.mid) / self._units)
            leftover = remainder - held @ along
            for block, by_mode in zip(self._blocks, by_block, strict=True):
                basis, coordinates = _eliminated(rest * np.isin(np.arange(len(rest)), block)[:, None])
                basis = basis * self._units
                leftover = leftover - product(basis, coordinates)
                by_mode.append(rational(basis) * np.abs(rational(coordinates)).sum(axis=1))
            widenings.append(np.abs(rational(along)).sum(axis=1))
            radii.append(leftover.size.sum(axis=1))
        exact, groups = self._grouped(by_block)
        directions = rounded(exact)
        radii = np.array(radii) + np.abs(exact - rational(directions)).sum(axis=2)
        widening = rounded(rounded_up(np.max(widenings, axis=0)))
        trends = directions[:, :, :0]
        return Changes(widening, np.zeros(0, int), trends, directions, groups, rounded(rounded_up(radii)), np.zeros(0))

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

    def _grouped(self, by_block: list[list[Array]]) -> tuple[Array, list[list[int]]]:
        """Up to two directions of a block stay a box. More would have too many corners, so they share one group.

        A box lies in the hull of its half-axes, each over a share, if the shares add up to 1.
        """
        columns = []
        groups: list[list[int]] = []
        for by_mode in by_block:
            count = max(directions.shape[1] for directions in by_mode)
            first = sum(map(len, groups))
            padded = np.array(
                [
                    np.c_[directions, rational(np.zeros((len(directions), count - directions.shape[1])))]
                    for directions in by_mode
                ]
            )
            if count <= 2:
                groups += [[first + k] for k in range(count)]
            else:
                groups.append(list(range(first, first + count)))
                weights = rational(np.sqrt((np.abs(rounded(padded)) / self._units).max(axis=(0, 1))))
                padded = padded * (weights.sum() / weights)
            columns.append(padded)
        return np.concatenate(columns, axis=2), groups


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
