"""Polyhedral limits on states, inputs, outputs or disturbances."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact.enclosures import Enclosure
from pwse_refine.numerics.exact.rationals import product, rational, rounded
from pwse_refine.problem import values
from pwse_refine.problem.norms import Norm, read_norms

KEYS = ("lower", "upper", "H", "h", "norms", "names")
_LETTERS = {"state": "x", "input": "u", "output": "y", "disturbance": "w", "noise": "v"}
_RANGES = ("disturbance", "noise")  # these may be made larger, where a limit may only be made smaller
_NO_BOUND = 1e20  # solvers' files write this, or more, for infinity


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

    @property
    def parts(self) -> tuple[Limits, Limits, Limits]:
        return self.state, self.input, self.joint

    @property
    def is_empty(self) -> bool:
        return not any(len(limits.h) for limits in self.parts)


def read_limits(given: object, field: str, size: int) -> Limits:
    entries = values.table({} if given is None else given, field, KEYS)
    names = _names(entries.get("names"), field, size)
    lower = values.vector(entries.get("lower"), f"{field}.lower", size, -np.inf)
    upper = values.vector(entries.get("upper"), f"{field}.upper", size, np.inf)
    for name, low, high in zip(names, lower, upper, strict=True):
        if low > high or low >= _NO_BOUND or high <= -_NO_BOUND:
            raise InputError(
                f"{field}.lower, {field}.upper: the limits contradict each other: "
                f"no {name} is at least {low:g} and at most {high:g}"
            )
    H, h = _rows(entries, field, size)
    rows = np.vstack([np.eye(size), -np.eye(size), H])
    offsets = np.r_[upper, -lower, h]
    labels = [f"{name} <= {bound:g}" for name, bound in zip(names, upper, strict=True)]
    labels += [f"{name} >= {bound:g}" for name, bound in zip(names, lower, strict=True)]
    labels += [f"{combination(row, names)} <= {bound:g}" for row, bound in zip(H, h, strict=True)]
    kept = np.flatnonzero((offsets < _NO_BOUND) & rows.any(axis=1))
    table: dict[str, Any] = {"names": list(names), "lower": _plain(lower), "upper": _plain(upper)}
    if len(h):
        table |= {"H": H.tolist(), "h": _plain(h)}
    limits = Limits(rows[kept], offsets[kept], tuple(labels[k] for k in kept), names)
    for norm in read_norms(entries.get("norms", []), field, size):
        limits &= _as_rows(norm, field, names)
        table.setdefault("norms", []).append(norm.table)
    return replace(limits, stated=table)


def _as_rows(norm: Norm, field: str, names: tuple[str, ...]) -> Limits:
    is_range = field in _RANGES
    rows, outer = norm.rows_around_and_inside() if is_range else norm.rows_inside_and_around()
    right = f"{combination(norm.slope, names)} + {norm.bound:g}".removeprefix(" + ").removesuffix(" + 0")
    label = f"norm({', '.join(combination(row, names) for row in norm.M)}) <= {right.replace('+ -', '- ')}"
    is_used = (rows != 0).any(axis=1)
    if norm.bound < 0 and not is_used.all():
        raise InputError(f"{field}.norms: the limits contradict each other: nothing satisfies {label}")
    bounds = np.full(is_used.sum(), norm.bound)
    limits = Limits.of_rationals(rows[is_used], bounds, (label,) * len(bounds), names)
    if (rows == outer).all():
        return limits
    outer = outer[is_used]
    outer_bounds = np.where((outer != 0).any(axis=1), bounds, np.inf)
    return replace(limits, outer=Limits.of_rationals(outer, outer_bounds, limits.labels, names))


def combination(weights: Array, names: tuple[str, ...]) -> str:
    """A linear form in words, such as `x1 - 0.5 x2`."""
    terms = [
        ("- " if weight < 0 else "+ ") + (name if abs(weight) == 1 else f"{abs(weight):.4g} {name}")
        for weight, name in zip(weights.tolist(), names, strict=True)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ")


def _rows(entries: dict[str, Any], field: str, size: int) -> tuple[Array, Array]:
    if ("H" in entries) != ("h" in entries):
        raise InputError(f"{field}.{'h' if 'H' in entries else 'H'}: missing; H and h come together, as H x <= h")
    H = values.matrix(entries.get("H", []), f"{field}.H", column=size == 1)
    if H.size == 0:
        H = np.zeros((0, size))
    if H.shape[1] != size:
        raise InputError(f"{field}.H: expected {size} columns, one for each {field}, got {H.shape[1]}")
    h = values.vector(entries.get("h"), f"{field}.h", len(H), np.inf)
    impossible = np.flatnonzero((h <= -_NO_BOUND) | (~H.any(axis=1) & (h < 0)))
    if len(impossible):
        raise InputError(f"{field}.h: the limits contradict each other: nothing satisfies row {impossible[0] + 1}")
    return H, h


def _names(given: object, field: str, size: int) -> tuple[str, ...]:
    if given is None:
        return tuple(f"{_LETTERS[field]}{k + 1}" for k in range(size))
    names = given
    if isinstance(given, str):
        names = [given]
    elif hasattr(given, "tolist"):
        names = given.tolist()
    if not isinstance(names, list | tuple) or len(names) != size or not all(isinstance(n, str) for n in names):
        raise InputError(f"{field}.names: expected a list of {size} names in quotes")
    clean = tuple(label(name, f"{field}.names") for name in names)
    if len(set(clean)) < size or "" in clean:
        raise InputError(f"{field}.names: names must be distinct and not empty")
    return clean


def label(text: object, field: str) -> str:
    """A name that is safe to print: one line, with no control characters."""
    name = " ".join(text.split()) if isinstance(text, str) else None
    if name is None or len(name) > values.MOST_LETTERS or not name.isprintable():
        raise InputError(
            f"{field}: expected printable text of up to {values.MOST_LETTERS} characters, got {values.shown(text)}"
        )
    return name


def _plain(bounds: Array) -> list[float | None]:
    return [bound if abs(bound) < _NO_BOUND else None for bound in bounds.tolist()]
