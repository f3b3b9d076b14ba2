"""Coordinates across some lines."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.errors import InputError


@dataclass(frozen=True, eq=False)
class Quotient:
    """Each line has a 1 in a coordinate of its own, where the others have 0. The remaining ones are `kept`.

    Sliding x along the lines until those coordinates vanish leaves `M x` in the kept ones.
    """

    lines: Array
    dropped: Array

    @staticmethod
    def along(directions: Array) -> Quotient:
        """Lines that already have this form are taken to the last bit."""
        lines, dropped = directions.astype(float), []
        for k, line in enumerate(lines):
            alone = (np.count_nonzero(lines, axis=0) == 1) & (line == 1)
            pivot = int(np.flatnonzero(alone)[-1] if alone.any() else np.abs(line).argmax())
            if not abs(line[pivot]) > 1e-12 * np.abs(directions[k]).max():
                raise InputError("lines: they must be independent")
            line /= line[pivot]
            lines -= np.outer(lines[:, pivot] * (np.arange(len(lines)) != k), line)
            dropped.append(pivot)
        return Quotient(lines, np.array(dropped, int))

    @cached_property
    def kept(self) -> Array:
        return np.setdiff1d(np.arange(self.lines.shape[1]), self.dropped)

    @cached_property
    def embedding(self) -> Array:
        """From the kept coordinates to all, with zeros in the rest."""
        return np.asarray(np.eye(self.lines.shape[1])[:, self.kept])

    @cached_property
    def M(self) -> Array:
        M = self.embedding.T.copy()
        M[:, self.dropped] -= self.lines[:, self.kept].T
        return M

    @property
    def unit_volume(self) -> float:
        """Of a unit volume in the kept coordinates, seen at right angles to the lines."""
        return float(np.linalg.det(self.M @ self.M.T) ** -0.5)
