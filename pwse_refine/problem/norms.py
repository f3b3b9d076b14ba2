"""Limits in the 2-norm, as rows: a polytope inside a limit, and one around the range of a disturbance.

The rows stand for the norm in every later step, so this file is a part of each proof. A stored problem keeps its norms
and not their rows. So the rows that are made here must never change.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact.polyhedra import generators
from pwse_refine.numerics.exact.rationals import product, rational
from pwse_refine.problem import values

_MOST_NORMS = 16
_GRID = 2**20  # directions are multiples of its inverse, so they are the same on every processor
_DIGITS = 9  # of a tangent, whose last bits differ between processors
_NUDGE = 1e-6  # so that a whole number that was rounded down stays whole
# By the number of rows of M: the steps from the middle of a cube's face to its edge. Other sizes get a box.
_STEPS_INSIDE = {2: 4, 3: 3, 4: 2, 5: 1, 6: 1}  # 32, 218, 544, 242 and 728 facets
_STEPS_AROUND = {2: 2, 3: 1}  # 16 and 48 corners


@dataclass(frozen=True, eq=False)
class Norm:
    """`norm(M z) <= slope.z + bound`."""

    M: Array
    slope: Array
    bound: float

    @property
    def table(self) -> dict[str, Any]:
        return {"M": self.M.tolist(), "slope": self.slope.tolist(), "bound": self.bound}

    def rows_inside_and_around(self) -> tuple[Array, Array]:
        """For a limit. Rationals H such that `Hz <= bound` implies it, and as many that it implies."""
        return self._inside_and_around(_STEPS_INSIDE.get(len(self.M), 0))

    def rows_around_and_inside(self) -> tuple[Array, Array]:
        """For a range, whose polytope should have few corners."""
        return self._inside_and_around(_STEPS_AROUND.get(len(self.M), 0))[::-1]

    def _inside_and_around(self, steps: int) -> tuple[Array, Array]:
        """No direction is longer than 1, so the limit implies their rows."""
        directions = _directions(len(self.M), steps)
        return self._rows(directions * _radius(len(self.M), steps)), self._rows(directions)

    def _rows(self, directions: Array) -> Array:
        return np.asarray(product(directions, self.M) - rational(self.slope))


def read_norms(given: object, field: str, size: int) -> list[Norm]:
    """`field` names the table that holds them."""
    listed = [given] if hasattr(given, "items") else given
    if not isinstance(listed, list | tuple):
        raise InputError(f"{field}.norms: expected a list of tables, each with bound, and perhaps M and slope")
    values.check_count(len(listed), _MOST_NORMS, f"{field}.norms", "norms")
    return [_norm(entry, f"{field}.norms[{k}]", size) for k, entry in enumerate(listed)]


def _norm(given: object, field: str, size: int) -> Norm:
    entries = values.table(given, field, ("M", "slope", "bound"))
    if "bound" not in entries and "slope" not in entries:
        raise InputError(f"{field}.bound: missing; the limit is norm(M z) <= slope.z + bound")
    M = values.matrix(entries.get("M", np.eye(size)), f"{field}.M", column=size == 1)
    if M.shape[1] != size:
        raise InputError(f"{field}.M: expected {size} columns, one for each variable, got {M.shape[1]}")
    M = M[M.any(axis=1)]
    if not len(M):
        raise InputError(f"{field}.M: it is all zeros")
    values.check_count(len(M), values.MOST_STATES, f"{field}.M", "rows")
    slope = values.vector(entries.get("slope", 0), f"{field}.slope", size)
    bound = values.number(entries.get("bound", 0), f"{field}.bound")
    for key, entry in (("slope", slope), ("bound", bound)):
        if not np.all(np.abs(entry) < values.LARGEST_ENTRY):
            raise InputError(f"{field}.{key}: it must be finite")
    if bound < 0 and not slope.any():
        raise InputError(f"{field}.bound: the limits contradict each other: no norm is at most {bound:g}")
    return Norm(M, slope, bound)


@cache
def _directions(size: int, steps: int) -> Array:
    """Towards a grid on the surface of a cube, at even angles. Any change of signs or of order keeps the list."""
    if not steps:
        return np.vstack([np.eye(size), -np.eye(size)])
    grid = np.array(list(itertools.product(range(-steps, steps + 1), repeat=size)))
    grid = grid[np.abs(grid).max(axis=1) == steps]
    points = np.tan(np.abs(grid) * np.pi / (4 * steps)).round(_DIGITS)
    lengths = np.linalg.norm(np.sort(points), axis=1, keepdims=True)
    whole = np.floor(points / lengths * _GRID + _NUDGE)
    assert ((whole * whole).sum(axis=1) <= _GRID**2).all()  # these sums are exact
    return np.asarray(np.sign(grid) * whole / _GRID)


@cache
def _radius(size: int, steps: int) -> float:
    """An exact bound on the length of each z with `d.z <= 1` for all the directions d.

    By symmetry it is enough to look where `z_1 >= z_2 >= ... >= 0`, and at the directions that lie there.
    """
    ordering = np.eye(size, k=1) - np.eye(size)
    directions = _directions(size, steps)
    directions = directions[(directions @ ordering.T <= 0).all(axis=1)]
    part = generators(np.vstack([directions, ordering]), np.r_[np.ones(len(directions)), np.zeros(size)])
    assert not len(part.rays) and not len(part.lines)
    square = (part.points * part.points).sum(axis=1).max() * _GRID**2
    root = math.isqrt(int(square))
    return (root if root * root == square else root + 1) / _GRID
