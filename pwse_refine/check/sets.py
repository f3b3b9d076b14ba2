"""The sets that a file can state. Each has a `center`, and a rough `size` along each axis."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arithmetic import Array, Quotient, product, rational, rounded
from .errors import InputError, Rejection, not_inside
from .problem import MOST_NODES
from .tables import Entries

MOST_SERIES_NUMBERS = 30_000_000
_MOST_PIECES = 200_000
_DESCRIPTION = ("format", "kind", "volume", "volume_error", "volume_is", "proved", "names", "problem_digest")


@dataclass(frozen=True, eq=False)
class Inequalities:
    """The x for which some v has `H (x, v) <= h`. In a polytope, v has no entries."""

    center: Array
    H: Array
    h: Array

    @cached_property
    def room(self) -> Array:
        """Of each row at the centre, with v at zero."""
        room = rational(self.h) - product(self.H[:, : len(self.center)], self.center)
        if not (room > 0).all():
            raise not_inside()
        return np.asarray(room)

    @property
    def size(self) -> Array:
        slopes = np.abs(self.H[:, : len(self.center)] / rounded(self.room)[:, None]).max(axis=0, initial=0)
        return np.asarray(1 / np.where(slopes > 0, slopes, 1))


@dataclass(frozen=True, eq=False)
class Pieces:
    """`origin`, plus a core, plus the hull of the points `plus`. An ellipsoid has one piece, with no walls.

    On the cone `walls[i] y >= 0`, the core's support function is `sqrt(y' Q[i] y)`; or its gauge is, if `is_gauge`.
    """

    center: Array
    origin: Array
    walls: Array
    Q: Array
    plus: Array
    is_gauge: bool

    @property
    def is_ellipsoid(self) -> bool:
        is_bare = not (self.walls.size or self.plus.any() or self.is_gauge)
        return is_bare and len(self.Q) == 1 and bool((self.center == self.origin).all())

    @property
    def size(self) -> Array:
        return np.asarray(rounded(self.Q.mean(axis=0).diagonal()) ** (-0.5 if self.is_gauge else 0.5))


@dataclass(frozen=True, eq=False)
class EllipsoidHull:
    """Its support function about `center` is the largest `offsets[i].y + sqrt(y' Q[i] y)`."""

    center: Array
    Q: Array
    offsets: Array

    @property
    def size(self) -> Array:
        return np.asarray(rounded(self.Q.diagonal(axis1=1, axis2=2) + self.offsets**2).max(axis=0) ** 0.5)


@dataclass(frozen=True, eq=False)
class Series:
    """`center + sum over k < count of step^k D + tail B`. D is the sum of the hulls of `points`; B the unit ball."""

    center: Array
    step: Array
    points: Array
    count: int
    tail: Array

    @property
    def size(self) -> Array:
        return np.asarray(np.abs(self.tail).sum(axis=1))

    @cached_property
    def terms(self) -> Array:
        """The points of each term in floating point, as (term, summand, point, state)."""
        terms = np.empty((self.count, *self.points.shape))
        terms[0] = self.points
        for k in range(1, self.count):
            terms[k] = terms[k - 1] @ self.step.T
        return terms


@dataclass(frozen=True, eq=False)
class Product:
    """The x with `x[states]` in the set, for each `(states, set)` of `factors`."""

    center: Array
    factors: list[tuple[Array, StatedSet]]


@dataclass(frozen=True, eq=False)
class WithLines:
    """The x with `quotient.M x` in `section + cone(rays)`."""

    center: Array
    section: StatedSet
    quotient: Quotient
    rays: Array


StatedSet = Inequalities | Pieces | EllipsoidHull | Series | Product | WithLines


def read_sets(entries: Entries, n: int) -> list[StatedSet]:
    """One for each node. The manual's page on sets defines the keys."""
    if "nodes" not in entries:
        return [read_set(entries, n)]
    entries.allow_only(*_DESCRIPTION, "certificate", "nodes")
    return [read_set(node, n) for node in entries.parts("nodes", 1, MOST_NODES)]


def read_set(entries: Entries, n: int) -> StatedSet:
    center = entries.floats("center", n)
    for keys, read in _FORMS.items():
        if keys[0] in entries:
            entries.allow_only(*_DESCRIPTION, "certificate", "center", *keys)
            return read(entries, center, keys[0])
    raise InputError(f"{entries.path}H: missing; the set has none of the known forms")


def _inequalities(entries: Entries, center: Array, key: str) -> StatedSet:
    H = entries.floats(key, None, len(center) if key == "H" else None)
    entries.expect(len(H) <= _MOST_PIECES and H.shape[1] >= len(center), key, "too many rows, or too few columns")
    return Inequalities(center, H, entries.floats(key.replace("H", "h"), len(H)))


def _curved(entries: Entries, center: Array, key: str) -> StatedSet:
    """It is read across its lines."""
    n = len(center)
    lines = entries.floats("lines", None, n, default=[])
    entries.expect(len(lines) < n, "lines", "they span the space")
    quotient = Quotient.along(lines)
    across = quotient.mapped
    parts = entries.parts(key, 1, _MOST_PIECES)
    for part in parts:
        part.allow_only("Q", "offset" if key == "ellipsoids" else "H")
    Q = np.array([part.floats("Q", n, n) for part in parts])
    Q = across(across(Q).mT)
    section: StatedSet
    if key == "ellipsoids":
        offsets = np.array([part.floats("offset", n, default=np.zeros(n)) for part in parts])
        section = EllipsoidHull(across(center), Q, across(offsets))
    else:
        origin = across(center)
        plus = np.zeros((1, n))
        if key == "core":  # the file's centre is the core's, which need not lie in the sum
            plus = entries.floats("plus", None, n)
            entries.expect(len(plus), "plus", "expected at least one point")
            center = rational(center) + rational(entries.part("certificate").floats("shift", n, default=plus[0] * 0))
        section = Pieces(across(center), origin, across(_walls(parts, n)), Q, across(plus), key == "gauge_pieces")
    rays = entries.floats("rays", None, n, default=[])
    return WithLines(center, section, quotient, rational(across(rays))) if len(lines) or len(rays) else section


def _walls(pieces: list[Entries], n: int) -> Array:
    """Equally many for each cone: one with fewer repeats some."""
    cones = [H[H.any(axis=1)] for H in (piece.floats("H", None, n) for piece in pieces)]
    most = max(map(len, cones))
    pieces[0].expect(most * len(cones) <= 10 * _MOST_PIECES, "H", "the cones have too many walls")
    if len(cones) > 1 and not all(map(len, cones)):
        raise Rejection("partition", "one cone is the whole space", final=True)
    return np.array([H[np.arange(most) % max(len(H), 1)] for H in cones])


def _series(entries: Entries, center: Array, _: str) -> StatedSet:
    n = len(center)
    points = entries.floats("series_points", None, None, n)
    count = entries.count("series_count", 1, min(10**6, MOST_SERIES_NUMBERS // max(points.size, 1)))
    return Series(center, entries.floats("series_step", n, n), points, count, entries.floats("series_tail", n, n))


def _product(entries: Entries, center: Array, key: str) -> StatedSet:
    center = rational(center)
    factors = []
    for part in entries.parts(key, 1, len(center)):
        part.allow_only("states", "set")
        part.expect(key not in part.part("set"), "set", "a factor cannot be a product itself")
        states = part.indices("states", len(center), None)
        factors.append((states, read_set(part.part("set"), len(states))))
        part.expect((center[states] == part.part("set").floats("center", None)).all(), "set", "its centre differs")
        center[states] = rational(factors[-1][1].center)
    return Product(center, factors)


_FORMS: dict[tuple[str, ...], Callable[[Entries, Array, str], StatedSet]] = {
    ("H", "h"): _inequalities,
    ("lifted_H", "lifted_h"): _inequalities,
    ("pieces", "lines", "rays"): _curved,
    ("gauge_pieces",): _curved,
    ("core", "plus", "lines", "rays"): _curved,
    ("ellipsoids", "lines", "rays"): _curved,
    ("series_step", "series_points", "series_count", "series_tail"): _series,
    ("factors",): _product,
}
