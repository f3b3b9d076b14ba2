"""How a linear quantity moves within one sample.

Let z be the state, followed by all that is held. With the generator G, a quantity is `f(t) = r exp(Gt) z`. Time is
counted in samples. On a part of length d, f is a cubic with the same values and slopes at both ends, plus a remainder.
The cubic is a mean of four control points: the two values, `f(a) + d f'(a) / 3` and `f(b) - d f'(b) / 3`.

Let F bound the fourth derivative. At the share s of the part, the remainder is at most `s^2 (1 - s)^2 d^4 F / 24`. The
inner control points have the weight `3 s (1 - s)`, so adding `d^4 F / 288` to each of them covers it. The remainder's
slope is at most `sqrt(3) d^3 F / 216`, so its total variation is at most `d^4 F / 124`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from gmpy2 import mpq

from ..arithmetic import Array, Enclosure, product, rational, rounded, rounded_up, sampled
from ..errors import NumericalError

ON_VALUES = 288  # `d^4 F` over this covers the remainder ...
ON_VARIATION = 124  # ... and over this, its total variation
_SHORTEST_PART = mpq(1, 2**40)
_MOST_GROWTH = 20.0  # the exponent beyond which a majorant says nothing of use
_DIGITS = 6  # of that exponent, so that all processors take the same steps


class TooManyParts(NumericalError):
    def __str__(self) -> str:
        return "the plant moves too fast to be followed within a sample"


@dataclass(frozen=True, eq=False)
class FlowPart:
    """Some quantities on one part of the sample. Each has a row on z in each field."""

    controls: list[Enclosure]  # the four control points
    fourth: Array  # its product with `|z|` bounds `d^4 F`

    def __getitem__(self, kept: Array) -> FlowPart:
        return FlowPart([points[kept] for points in self.controls], self.fourth[kept])


class Flow:
    """Of one mode. `generator` has the rows of G that belong to the state, in rationals."""

    def __init__(self, generator: Array) -> None:
        self.generator = generator
        self._steps: dict[Any, Enclosure] = {}
        self._growths: dict[Any, Array] = {}

    def advanced(self, rows: Enclosure, length: Any) -> Enclosure:
        """The same quantities, that much later."""
        step = self._step(length)
        doubt = product(rows.rad, step.size) + product(rows.size, step.rad)
        return Enclosure(product(rows.mid, step.mid), doubt).shortened()

    def parts(
        self, start: Enclosure, owners: Array, time: Any, length: Any, is_fine: Callable[[Array, Any, FlowPart], Array]
    ) -> Iterator[tuple[Array, Any, Any, FlowPart]]:
        """Halve the span until the quantities `owners` are fine on each part. Each one's parts come in order."""
        if length < _SHORTEST_PART:
            raise TooManyParts
        part = self._part(start, length)
        fine = is_fine(owners, length, part)
        if fine.any():
            yield owners[fine], time, length, part[fine]
        if not fine.all():
            half = length / 2
            yield from self.parts(start[~fine], owners[~fine], time, half, is_fine)
            yield from self.parts(self.advanced(start[~fine], half), owners[~fine], time + half, half, is_fine)

    def _part(self, start: Enclosure, length: Any) -> FlowPart:
        end = self.advanced(start, length)
        slope = self._derivative(start)
        fourth = self._derivative(self._derivative(self._derivative(slope)))
        controls = [start, start + slope * (length / 3), end - self._derivative(end) * (length / 3), end]
        return FlowPart(controls, product(fourth.size, self._growth(length)) * length**4)

    def _derivative(self, rows: Enclosure) -> Enclosure:
        return rows[:, : len(self.generator)] @ self.generator

    def _step(self, length: Any) -> Enclosure:
        if length not in self._steps:
            self._steps[length] = _with_held(sampled(self.generator * length)).shortened()
        return self._steps[length]

    def _growth(self, length: Any) -> Array:
        """A bound on each entry of `exp(Gt)`, for t up to the length. A long time is two halves in a row."""
        if length not in self._growths:
            if _exponent(self.generator * length) <= 1:
                self._growths[length] = _majorant([self.generator * length])
            else:
                half = self._growth(length / 2)
                self._growths[length] = rounded_up(np.maximum(half, product(self._step(length / 2).size, half)))
        return self._growths[length]


def growth_of_mixtures(generators: list[Array]) -> Array | None:
    """A bound on each entry of `exp(Gt)` within a sample, for every mixture G. None if the plant is too fast."""
    return _majorant(generators) if _exponent(_dominating(generators)) <= _MOST_GROWTH else None


def _dominating(generators: list[Array]) -> Array:
    """A matrix M with no negative entry and `|exp(Gt)| <= exp(Mt)`. A negative diagonal only damps."""
    stacked = np.array(generators)
    is_diagonal = np.eye(stacked.shape[1], stacked.shape[2]) == 1
    return np.asarray(np.where(is_diagonal, np.maximum(stacked, rational(0)), np.abs(stacked)).max(axis=0))


def _majorant(generators: list[Array]) -> Array:
    return rounded_up(_with_held(sampled(_dominating(generators))).size)


def _exponent(generator: Array) -> float:
    """Roughly the rate at which the absolute values grow. It steers the work, and no bound rests on it."""
    return float(
        np.abs(np.linalg.eigvals(np.abs(rounded(generator[:, : len(generator)])))).max(initial=0).round(_DIGITS)
    )


def _with_held(first_rows: Enclosure) -> Enclosure:
    n, size = first_rows.mid.shape
    return Enclosure.joined([first_rows, np.eye(size)[n:]])
