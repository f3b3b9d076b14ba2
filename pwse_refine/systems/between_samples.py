"""The key `system.between_samples`: limits on (x, u) that keep the limits at every time within a sample.

With `z = (x, u, 1, w)` and its held generator G, a limited quantity is `f(t) = r exp(Gt) z`. The sample is cut into
parts of length d. On each, f is a cubic with the same values and slopes at both ends, plus a remainder. The cubic is a
mean of four control points: the two values, `f(a) + d f'(a) / 3` and `f(b) - d f'(b) / 3`.

At the share s of a part, the remainder is at most `s^2 (1 - s)^2 d^4 F / 24`, where F bounds the fourth derivative. The
two inner control points have the weight `3 s (1 - s)`, so it is enough that they keep the limit by `d^4 F / 288`. The
value where two parts meet is the mean of the inner control points beside it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from gmpy2 import mpq

from pwse_refine.arrays import Array
from pwse_refine.errors import InputError
from pwse_refine.exact.enclosures import Enclosure
from pwse_refine.exact.exponential import sampled
from pwse_refine.exact.rationals import product, rational, rounded
from pwse_refine.systems.disturbances import summands_of, support
from pwse_refine.systems.limits import Limits
from pwse_refine.systems.loops import System
from pwse_refine.systems.sampling import Plant

_FIELD = "system.between_samples"
_MOST_PARTS = 64
_MOST_ROWS = 2000
_LOSS = 2e-3  # the share of a quantity's range that the remainder may take


def limits_for(plant: Plant, period: float, system: System, reach: Array) -> Limits:
    """`plant` is in continuous time, and `system` has its limits. `reach` bounds the size of each entry of (x, u)."""
    names = system.joint.names
    limits = system.state.through(np.eye(len(system.state.names), len(names)), names) & system.joint
    summands = summands_of(plant.disturbance, "disturbance")
    axes = rational(np.eye(len(plant.disturbance.names)))
    largest_w = rounded(np.maximum(support(summands, axes), support(summands, -axes)))
    reach = np.r_[reach, 1.0, np.nextafter(largest_w, np.inf)]
    size = len(limits.names)
    found = limits[np.zeros(len(limits.h), bool)]
    for mode in plant.modes:
        curves = _Curves(mode.step.mid * rational(period), reach, limits.names)
        for k, row in enumerate(limits.exact_H):
            points, margins = curves.control_points(np.r_[row, rational(np.zeros(len(reach) - size))], limits.labels[k])
            losses = margins + points[:, size] + support(summands, points[:, size + 1 :])
            labels = (f"{limits.labels[k]} between samples",) * len(points)
            own = Limits.of_rationals(points[:, :size], np.full(len(points), limits.h[k]), labels, limits.names)
            found &= own.tightened(losses)
    if len(found.h) > _MOST_ROWS:
        raise InputError(f"{_FIELD}: it takes {len(found.h)} rows, and the limit is {_MOST_ROWS}; shorten sample_time")
    return found


@dataclass(frozen=True, eq=False)
class _Curves:
    """One mode's curves, in units of the sample time."""

    step: Array  # the first rows of the generator G
    reach: Array  # of z
    names: tuple[str, ...]

    def control_points(self, row: Array, label: str) -> tuple[Array, Array]:
        """Rows on z, and the margin by which each must keep the limit."""
        n = len(self.step)
        # The next sample checks the value at the end, unless the input has changed it by then.
        has_input = row[n:].any()
        if not self._derivative(self._derivative(Enclosure.of(row[None]))).mid.any() and not has_input:
            return rational(np.zeros((0, len(row)))), rational(np.zeros(0))  # a straight line
        scale = np.abs(rounded(row)) @ np.where(np.isfinite(self.reach), self.reach, 0)
        parts = 3
        while parts <= _MOST_PARTS:
            points, margins = self._on_parts(row, parts, label)
            if rounded(margins).max() <= _LOSS * scale:
                return (points, margins) if has_input else (points[:-1], margins[:-1])
            parts += parts // 2
        raise InputError(
            f"{_FIELD}: the plant moves too fast for a bound on {label}; shorten sample_time, or give closer lower "
            "and upper limits"
        )

    def _on_parts(self, row: Array, parts: int, label: str) -> tuple[Array, Array]:
        """The inner control points, and then the value at the end."""
        length = mpq(1, parts)
        flow = _whole(sampled(self.step * length))
        growth = _whole(sampled(np.abs(self.step) * length)).size  # no flow within one part has a larger entry
        value = Enclosure.of(row[None])
        points = []
        remainders = []
        for _ in range(parts):
            fourth = value
            for _ in range(4):
                fourth = self._derivative(fourth)
            remainders += [product(fourth.size, growth) * length**4 / 288] * 2
            points.append(value + self._derivative(value) * (length / 3))
            doubt = product(value.rad, flow.size) + product(value.size, flow.rad)
            value = Enclosure(product(value.mid, flow.mid), doubt).shortened()
            points.append(value - self._derivative(value) * (length / 3))
        whole = Enclosure.joined([*points, value]).shortened()
        doubts = whole.rad + np.vstack([*remainders, 0 * row])
        for column in np.flatnonzero(doubts.any(axis=0) & np.isinf(self.reach)):
            raise InputError(f"{_FIELD}: a bound on {label} needs lower and upper limits on {self.names[column]}")
        return whole.mid, product(doubts, np.where(np.isinf(self.reach), 0, self.reach))

    def _derivative(self, rows: Enclosure) -> Enclosure:
        return rows[:, : len(self.step)] @ self.step


def _whole(first_rows: Enclosure) -> Enclosure:
    """The flow of z. All but x is held."""
    n, size = first_rows.mid.shape
    return Enclosure.joined([first_rows, np.eye(size)[n:]])


def as_table(limits: Limits) -> dict[str, Any]:
    """For a run store, which keeps only the discrete plant."""
    return {"H": limits.exact_H.astype(str).tolist(), "h": limits.h.tolist(), "labels": list(limits.labels)}


def from_table(table: Any, system: System) -> Limits:
    names = system.joint.names
    rows = np.frompyfunc(mpq, 1, 1)(np.array(table["H"], object).reshape(-1, len(names)))
    return Limits.of_rationals(rows, np.array(table["h"], float), tuple(table["labels"]), names)
