"""Limits in the 2-norm, as rows: a polytope inside a limit, and one around the range of a disturbance.

A stored problem keeps its norms and not their rows. So the rows that are made here must never change.
"""

import itertools
import math
from functools import cache

import numpy as np

from ..arithmetic import Array, generators

_GRID = 2**20  # directions are multiples of its inverse, so they are the same on every processor
_DIGITS = 9  # of a tangent, whose last bits differ between processors
_NUDGE = 1e-6  # so that a whole number that was rounded down stays whole
# By the number of rows of M: the steps from the middle of a cube's face to its edge. Other sizes get a box.
_STEPS_INSIDE = {2: 4, 3: 3, 4: 2, 5: 1, 6: 1}  # 32, 218, 544, 242 and 728 facets
_STEPS_AROUND = {2: 2, 3: 1}  # 16 and 48 corners


def norm_directions(size: int, is_range: bool) -> tuple[Array, Array]:
    """Rows D for `D v <= t`, which stands for `|v| <= t`; and as many that err on the other side.

    No direction is longer than 1, so the norm implies their rows. Times the radius, their rows imply the norm.
    """
    steps = (_STEPS_AROUND if is_range else _STEPS_INSIDE).get(size, 0)
    around = _directions(size, steps)
    inside = around * _radius(size, steps)
    return (around, inside) if is_range else (inside, around)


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
