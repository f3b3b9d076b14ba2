"""Arrays that are known exactly, or to within a radius, in rationals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from gmpy2 import mpq

from .arrays import Array
from .balls import ROUNDED_UP, Ball
from .rationals import product, rational, rounded


@dataclass(frozen=True, eq=False)
class Enclosure:
    """Each true entry lies within `rad` of `mid`. The operations round nothing; their other operand is exact."""

    mid: Array
    rad: Array

    __array_ufunc__ = None  # so that `array @ enclosure` comes here

    @staticmethod
    def of(entries: Enclosure | Array) -> Enclosure:
        if isinstance(entries, Enclosure):
            return entries
        return Enclosure(rational(entries), np.full(entries.shape, mpq(0), object))

    @staticmethod
    def joined(parts: Sequence[Enclosure | Array], axis: int = 0) -> Enclosure:
        enclosures = [Enclosure.of(part) for part in parts]
        mid = np.concatenate([part.mid for part in enclosures], axis)
        rad = np.concatenate([part.rad for part in enclosures], axis)
        return Enclosure(mid, rad)

    @property
    def is_exact(self) -> bool:
        return not self.rad.any()

    @property
    def size(self) -> Array:
        """A bound on each absolute value."""
        return np.asarray(np.abs(self.mid) + self.rad)

    def __getitem__(self, index: Any) -> Enclosure:
        return Enclosure(self.mid[index], self.rad[index])

    def __add__(self, other: Enclosure | Array) -> Enclosure:
        other = Enclosure.of(other)
        return Enclosure(self.mid + other.mid, self.rad + other.rad)

    def __sub__(self, other: Enclosure | Array) -> Enclosure:
        return self + Enclosure.of(other) * -1

    def __mul__(self, factor: Any) -> Enclosure:
        exact = rational(factor)
        return Enclosure(self.mid * exact, self.rad * np.abs(exact))

    def __matmul__(self, right: Array) -> Enclosure:
        return Enclosure(product(self.mid, right), product(self.rad, np.abs(right)))

    def __rmatmul__(self, left: Array) -> Enclosure:
        return Enclosure(product(left, self.mid), product(np.abs(left), self.rad))

    def ball(self) -> Ball:
        nearest = Ball.around(self.mid)
        if self.is_exact:
            return nearest
        return Ball(nearest.mid, (nearest.rad + rounded(self.rad)) * ROUNDED_UP)

    def nearest_floats(self) -> Array:
        """An entry is zero only if the true one surely is, so the floats show which variables are coupled."""
        floats = rounded(self.mid)
        in_doubt = (floats == 0) & ((self.mid != 0) | (self.rad != 0))
        floats[in_doubt] = np.maximum(rounded(self.rad[in_doubt]), 5e-324)
        return floats

    def shortened(self) -> Enclosure:
        """With each inexact midpoint cut to the sum of two doubles, and each radius a double. Proofs stay quick."""
        head = rational(rounded(self.mid))
        short = np.where(self.rad != 0, head + rational(rounded(self.mid - head)), self.mid)
        radius = np.nextafter(rounded(self.rad + np.abs(self.mid - short)), np.inf)
        return Enclosure(short, rational(np.where(self.rad != 0, radius, 0.0)))


def extremes(mid: Array, rad: Array) -> Array:
    """Points whose hull holds a box: with q sides, its middle plus or minus q times each half-width."""
    offsets = rational(np.diag(rad)[rad != 0])
    return np.asarray(mid + len(offsets) * np.vstack([offsets, -offsets]) if len(offsets) else mid[None])
