"""A disturbance that changes within a sample, as one that is held.

It acts as its mean over the sample, which lies in its range, plus a remainder of the order of the sample time squared.
The remainder is first enclosed by a zonotope. Each of its generators is a difference of two control points of the held
curve, less what the mean accounts for: see `flow`. That has too many corners, so it is enclosed again, in three parts:

- What lies along the held disturbance's own columns widens its range. That adds no corner.
- A few further directions become further disturbances.
- What is left is a billionth of the disturbance or less. It becomes the radius of the offset, and margins pay for it.

Where a sample is long, the disturbance also gets a *trend*. Its means under a rising and a falling weight are then
`w + trend` and `w - trend`, and both lie in its range. That loses nothing of what is linear in time.

In a stiff plant the mean says little. So w may be *pinned* to its middle, and the zonotope then holds all that it does.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from gmpy2 import mpq

from ..arithmetic import Array, Enclosure, independent_blocks, product, rational, rounded, rounded_up
from ..errors import require
from ..problem import MOST_LETTERS, MOST_STATES, Limits, Mode, Plant, Statement, summands_of, support
from ..tables import Entries
from .flow import ON_VARIATION, Flow, FlowPart, TooManyParts, growth_of_mixtures
from .hold import stated_generators

WITHIN_SAMPLE = "within a sample: "  # begins the name of each disturbance that is added here
_CLOSE = 1e-4  # of what w adds to a state: how closely the cubics follow that
_LEAST_SHARE = 0.02  # of the tolerance, which even the shortest part may use
_MOST_PARTS = 400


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


class Gusts:
    """The zonotopes of a plant's modes, and their enclosures."""

    def __init__(self, statement: Statement, sampled: Plant) -> None:
        self.statement = statement
        self.sampled = sampled
        limits = statement.plant.disturbance
        self.blocks = independent_blocks(limits.H)
        summands = summands_of(limits, "disturbance")
        axes = rational(np.eye(len(limits.names)))
        self.halves = (support(summands, axes) + support(summands, -axes)) / 2
        self._middle = support(summands, axes) - self.halves
        n, m = statement.plant.modes[0].B.shape
        self.generators = [np.delete(step, np.s_[n : n + m + 1], axis=1) for step in stated_generators(statement)]
        self.held = [mode.exact_E[:, : len(self.halves)] for mode in sampled.modes]

    @cached_property
    def kernels(self) -> list[_Kernel]:
        return [_Kernel(generator, self.halves * _turns(generator, self.blocks)) for generator in self.generators]

    @cached_property
    def wholes(self) -> list[Enclosure]:
        halves = self.halves + np.abs(self._middle - rational(rounded(self._middle)))
        return [_Kernel(generator, halves).whole() for generator in self.generators]

    def remainders(self, plan: Entries) -> tuple[list[Enclosure], Array, Array]:
        """Each mode's zonotope, by its generators as columns. Also the entries with a trend, and their columns."""
        trended = np.zeros(0, int)
        no_trends = np.zeros((len(self.held), len(self.generators[0]), 0))
        if self.statement.is_mixed:
            require(not plan.flag("pinned"), "under mixtures w cannot be pinned")
            box = Enclosure.of(np.diag(_bound_for_mixtures(self.generators, self.halves)))
            return [box] * len(self.held), trended, no_trends
        if plan.flag("pinned"):
            return self.wholes, trended, no_trends
        trending = np.unique(plan.indices("trending", len(self.blocks), None))
        trended = np.concatenate([trended, *(self.blocks[k] for k in trending)])
        remainders, trends = zip(*(kernel.remainder(trended) for kernel in self.kernels), strict=True)
        return list(remainders), trended, np.array(trends)

    def changes(self, plan: Entries) -> Changes:
        """The plan gives each generator's coordinates `along` the held columns, and `across` further directions."""
        remainders, trended, trends = self.remainders(plan)
        ends = np.cumsum(plan.indices("group_sizes", MOST_STATES + 1, None)).tolist()
        groups = [list(range(start, end)) for start, end in pairwise([0, *ends])]
        require(all(groups) and len(groups) <= MOST_STATES, "a group of directions is empty, or they are too many")
        directions = plan.floats("directions", *trends.shape[:2], sum(map(len, groups)))
        widenings = []
        radii = []
        for k, coordinates in enumerate(plan.parts("modes", len(remainders))):
            count = remainders[k].mid.shape[1]
            along = rational(coordinates.floats("along", len(self.halves), count) * (not plan.flag("pinned")))
            across = rational(coordinates.floats("across", directions.shape[2], count))
            require(all(np.abs(across[group]).sum() <= 1 for group in groups), "the directions are too short")
            widenings.append(np.abs(along).sum(axis=1))
            radii.append((remainders[k] - self.held[k] @ along - product(directions[k], across)).size.sum(axis=1))
        widening = rounded(rounded_up(np.max(widenings, axis=0)))
        pinned = rounded(self._middle) if plan.flag("pinned") else np.zeros(0)
        return Changes(widening, trended, trends, directions, groups, rounded(rounded_up(np.array(radii))), pinned)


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
        raise TooManyParts
    sizes = np.abs(generators).max(axis=0)
    return product(sizes[:, :n], product(growth, product(sizes[:, n:], halves))) / 4


class _Kernel:
    """One mode's answer to w. The differences of the held curve's control points each multiply a point of w's range."""

    def __init__(self, generator: Array, halves: Array) -> None:
        self.halves = halves
        self._n = n = len(generator)
        self._steps: list[tuple[Any, Any, Enclosure]] = []  # each with its time and its share of the sample
        self._errors = rational(np.zeros(n))
        if not halves.any():
            return
        flow = Flow(generator)
        start = Enclosure.of(np.eye(*generator.shape))
        sizes = [flow.advanced(start, mpq(1, parts)).size[:, n:] for parts in (1, 2)]
        tolerances = _CLOSE * rounded(product(np.maximum(*sizes), halves))
        tolerances = np.maximum(tolerances, _CLOSE**2 * tolerances.max())

        def is_fine(_: Array, length: Any, part: FlowPart) -> Array:
            errors = rounded(product(part.fourth[:, n:], halves)) / ON_VARIATION
            return np.full(n, (errors <= tolerances * max(float(length), _LEAST_SHARE)).all())

        for _, time, length, part in flow.parts(start, np.arange(n), mpq(0), mpq(1), is_fine):
            if len(self._steps) > 3 * _MOST_PARTS:
                raise TooManyParts
            self._errors = self._errors + product(part.fourth[:, n:], halves) / ON_VARIATION
            for place, (before, after) in enumerate(pairwise(part.controls)):
                self._steps.append((time + place * length / 2, length / 3, (after - before)[:, n:]))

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
