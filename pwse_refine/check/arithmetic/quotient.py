"""Coordinates across some lines."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import InputError
from .arrays import Array
from .rationals import rational, rounded

_DEPENDENT = 1e-12  # what elimination leaves of a line, relative to its size


@dataclass(frozen=True, eq=False)
class Quotient:
    """Each line has a 1 in a coordinate of its own, where the others have 0. The remaining ones are `kept`.

    Sliding x along the lines until those coordinates vanish leaves `M x` in the kept ones.
    """

    exact_lines: Array
    dropped: Array

    @staticmethod
    def along(directions: Array) -> Quotient:
        """The span of these floats or rationals, exactly. Lines that already have this form keep their coordinates."""
        lines = rational(directions)
        dropped = []
        for k, line in enumerate(lines):
            alone = (np.count_nonzero(lines, axis=0) == 1) & (line == 1)
            pivot = int(np.flatnonzero(alone)[-1] if alone.any() else np.abs(line).argmax())
            if not abs(line[pivot]) > _DEPENDENT * float(np.abs(directions[k]).max()):
                raise InputError("lines: they must be independent")
            line /= line[pivot]
            others = np.arange(len(lines)) != k
            lines[others] -= np.outer(lines[others, pivot], line)
            dropped.append(pivot)
        return Quotient(lines, np.array(dropped, int))

    @cached_property
    def lines(self) -> Array:
        return rounded(self.exact_lines)

    @cached_property
    def kept(self) -> Array:
        return np.setdiff1d(np.arange(self.lines.shape[1]), self.dropped)

    @cached_property
    def embedding(self) -> Array:
        """From the kept coordinates to all, with zeros in the rest."""
        return np.asarray(np.eye(self.lines.shape[1])[:, self.kept])

    @cached_property
    def exact_M(self) -> Array:
        M = rational(self.embedding.T)
        M[:, self.dropped] -= self.exact_lines[:, self.kept].T
        return M

    @cached_property
    def M(self) -> Array:
        return np.ascontiguousarray(rounded(self.exact_M))

    def mapped(self, points: Array) -> Array:
        """`M x` for each x along the last axis, exactly. Floats stay floats where they can."""
        if points[..., self.dropped].any():
            return np.asarray(rational(points) @ self.exact_M.T)
        return np.asarray(points[..., self.kept])
