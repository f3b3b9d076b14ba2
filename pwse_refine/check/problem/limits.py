"""Polyhedral limits on states, inputs, outputs or disturbances."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arithmetic import Array, Ball, Enclosure, product, rational, rounded
from ..errors import InputError
from ..tables import Entries
from .norms import norm_directions

LIMIT_KEYS = ("lower", "upper", "H", "h", "norms", "names")
NO_BOUND = 1e20  # solvers' files write this, or more, for infinity
MOST_STATES = 20
MOST_ROWS = 2000
MOST_NORMS = 16
LETTERS = {"state": "x", "input": "u", "output": "y", "disturbance": "w", "noise": "v"}
_RANGES = ("disturbance", "noise")  # these may be made larger, where a limit may only be made smaller


@dataclass(frozen=True, eq=False)
class Limits:
    """`H v <= h`, with bounds as rows too, and a label in the user's words for each row.

    Where H is rounded, `unrounded` has the true rows. The two have their zeros in the same places.

    The rows may ask for more than the user did, or in a range allow more. `outer` then has a row for each that errs on
    the other side, with an infinite bound if the row is none of the user's. Only upper bounds use it, and no proof.
    """

    H: Array
    h: Array
    labels: tuple[str, ...]
    names: tuple[str, ...]
    stated: dict[str, Any] | None = None
    unrounded: Array | None = None
    outer: Limits | None = None

    @staticmethod
    def of_rationals(rows: Array, h: Array, labels: tuple[str, ...], names: tuple[str, ...]) -> Limits:
        H = Enclosure.of(rows).nearest_floats()
        return Limits(H, h, labels, names, unrounded=rows if (rows != H).any() else None)

    @cached_property
    def exact_H(self) -> Array:
        """The true rows, as rationals."""
        return rational(self.H) if self.unrounded is None else self.unrounded

    @property
    def table(self) -> dict[str, Any]:
        """The same limits as plain JSON: as they were stated, or else as rows."""
        return self.stated or {"names": list(self.names), "H": self.H.tolist(), "h": self.h.tolist()}

    def __getitem__(self, kept: Array) -> Limits:
        labels = tuple(np.array(self.labels, object)[kept])
        unrounded = None if self.unrounded is None else self.unrounded[kept]
        outer = None if self.outer is None else self.outer[kept]
        return Limits(self.H[kept], self.h[kept], labels, self.names, unrounded=unrounded, outer=outer)

    def __and__(self, more: Limits) -> Limits:
        if not len(more.h):
            return self
        is_rounded = self.unrounded is not None or more.unrounded is not None
        unrounded = np.vstack([self.exact_H, more.exact_H]) if is_rounded else None
        H = np.vstack([self.H, more.H])
        h = np.r_[self.h, more.h]
        outer = (self.outer or self) & (more.outer or more) if self.outer or more.outer else None
        return Limits(H, h, self.labels + more.labels, self.names, unrounded=unrounded, outer=outer)

    def through(self, M: Array, names: tuple[str, ...]) -> Limits:
        """The same limits on the variables with these names, where `v = M` times them."""
        rows = product(self.H if self.unrounded is None else self.unrounded, M)
        outer = None if self.outer is None else self.outer.through(M, names)
        return replace(Limits.of_rationals(rows, self.h, self.labels, names), outer=outer)

    def without_empty_rows(self, complaint: str) -> Limits:
        """A row of zeros holds always, or never."""
        is_empty = np.asarray(~self.H.any(axis=1))
        for label in self[is_empty & (self.h < 0)].labels:
            raise InputError(f"{complaint} {label}")
        return self[~is_empty]

    def admits(self, points: Array) -> bool:
        """For rows of floats or rationals. Only a point that is nearly on a limit needs rationals."""
        H = Ball.around(self.H if self.unrounded is None else self.unrounded)
        point, row = np.nonzero(~((Ball.around(points) @ H.T).hi <= self.h))
        return bool(((rational(points[point]) * self.exact_H[row]).sum(axis=1) <= rational(self.h[row])).all())

    def tightened(self, losses: Array) -> Limits:
        """Each bound less its loss, rounded down. The labels stay those of the limits as they were stated."""
        exact = rational(self.h) - rational(losses)
        h = rounded(exact)
        outer = self.outer
        if outer is not None:  # the losses are for these very rows
            outer = replace(outer, h=outer.h - np.where((outer.H == self.H).all(axis=1), rounded(losses), 0))
        return replace(self, h=np.where(rational(h) > exact, np.nextafter(h, -np.inf), h), stated=None, outer=outer)

    def only_inner(self) -> Limits:
        """The same rows, as ones that the user did not ask for."""
        return replace(self, outer=replace(self, h=np.full(len(self.h), np.inf), outer=None)) if len(self.h) else self

    def relaxed(self) -> Limits:
        return self if self.outer is None else self.outer[np.isfinite(self.outer.h)]


@dataclass(frozen=True, eq=False)
class NodeLimits:
    """Those that hold at one node, beside the common ones."""

    state: Limits
    input: Limits
    joint: Limits  # on (x, u). They are for the time between samples, and none of the user's.

    @staticmethod
    def none_for(state: Limits, inputs: Limits) -> NodeLimits:
        return NodeLimits(no_limits(state.names), no_limits(inputs.names), no_limits(state.names + inputs.names))

    @property
    def parts(self) -> tuple[Limits, Limits, Limits]:
        return self.state, self.input, self.joint


def limits_of(entries: Entries, field: str, size: int) -> Limits:
    """From a table of a problem file. `field` says what is limited."""
    names = entries.texts("names", size, default=[f"{LETTERS[field]}{k + 1}" for k in range(size)])
    lower = entries.bounds("lower", size, -np.inf)
    upper = entries.bounds("upper", size, np.inf)
    H = entries.floats("H", None, size, default=[])
    entries.expect(("H" in entries) == ("h" in entries), "H", "H and h come together")
    entries.expect(len(H) <= MOST_ROWS, "H", f"the limit is {MOST_ROWS} rows")
    h = entries.bounds("h", len(H), np.inf)
    rows = np.vstack([np.eye(size), -np.eye(size), H])
    offsets = np.r_[upper, -lower, h]
    entries.expect((offsets > -NO_BOUND).all(), "lower", "the limits contradict each other")
    labels = [f"{name} <= {bound:g}" for name, bound in zip(names, upper, strict=True)]
    labels += [f"{name} >= {bound:g}" for name, bound in zip(names, lower, strict=True)]
    labels += [f"{combination(row, names)} <= {bound:g}" for row, bound in zip(H, h, strict=True)]
    table: dict[str, Any] = {"names": list(names), "lower": plain_bounds(lower), "upper": plain_bounds(upper)}
    if len(h):
        table |= {"H": H.tolist(), "h": plain_bounds(h)}
    limits = Limits(rows, offsets, tuple(labels), names)[offsets < NO_BOUND]
    for norm in entries.parts("norms", 0, MOST_NORMS):
        M = norm.floats("M", None, size, default=np.eye(size))
        slope = norm.floats("slope", size, default=np.zeros(size))
        bound = float(norm.floats("bound", default=0))
        norm.allow_only("M", "slope", "bound")
        norm.expect(1 <= len(M) <= MOST_STATES, "M", f"expected 1 to {MOST_STATES} rows")
        limits &= _within_norm(M, slope, bound, field in _RANGES, limits.names)
        table.setdefault("norms", []).append({"M": M.tolist(), "slope": slope.tolist(), "bound": bound})
    limits = limits.without_empty_rows(f"{field}: the limits contradict each other: nothing satisfies")
    return replace(limits, stated=table)


def _within_norm(M: Array, slope: Array, bound: float, is_range: bool, names: tuple[str, ...]) -> Limits:
    """`norm(M z) <= slope.z + bound`."""
    rows, outer = (product(directions, M) - rational(slope) for directions in norm_directions(len(M), is_range))
    right = f"{combination(slope, names)} + {bound:g}".removeprefix(" + ").removesuffix(" + 0")
    label = f"norm({', '.join(combination(row, names) for row in M)}) <= {right.replace('+ -', '- ')}"
    limits = Limits.of_rationals(rows, np.full(len(rows), bound), (label,) * len(rows), names)
    if (rows == outer).all():
        return limits
    outer_bounds = np.where((outer != 0).any(axis=1), bound, np.inf)
    return replace(limits, outer=Limits.of_rationals(outer, outer_bounds, limits.labels, names))


def no_limits(names: tuple[str, ...]) -> Limits:
    return Limits(np.zeros((0, len(names))), np.zeros(0), (), names)


def combination(weights: Array, names: tuple[str, ...]) -> str:
    """A linear form in words, such as `x1 - 0.5 x2`."""
    terms = [
        ("- " if weight < 0 else "+ ") + (name if abs(weight) == 1 else f"{abs(weight):.4g} {name}")
        for weight, name in zip(weights.tolist(), names, strict=True)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ")


def plain_bounds(bounds: Array) -> list[float | None]:
    return [bound if abs(bound) < NO_BOUND else None for bound in bounds.tolist()]
