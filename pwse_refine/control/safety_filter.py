"""The least change to a wanted input that keeps the next state in an invariant set."""

from __future__ import annotations

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from pwse_refine.arrays import Array
from pwse_refine.certify import verifier
from pwse_refine.control.nearest import nearest_point
from pwse_refine.errors import InputError, NumericalError, OutsideSetError
from pwse_refine.options import whole_number
from pwse_refine.sets.base import ConvexSet, real_array
from pwse_refine.solvers.lp import LinearProgram, deepest_point
from pwse_refine.systems.problem import Problem

_OUTSIDE = 1e-6  # on the gauge
_INSIDE = 1e-10  # how far below the level a cut aims, so that cutting ends
_MOST_CUTS = 200


class SafetyFilter:
    """Call it with the state and the wanted input. The set is verified against the problem once, unless `verify=False`.

    The gauge of the next state is convex in u. Each evaluation gives a cut, and the wanted input is projected
    onto the input limits and the cuts so far. With one input that is Newton's method.
    """

    def __init__(self, problem: Problem, safe: ConvexSet, *, verify: bool = True) -> None:
        if problem.m == 0:
            raise InputError("problem: the system has no input to filter")
        if (verify or safe.n != problem.n) and not (verdict := verifier.verify(problem, safe)):
            raise InputError(f"safe: the set is not proved invariant for this problem: {verdict}")
        self._problem, self._safe = problem, safe
        self._H, self._h = problem.input.H, problem.input.h
        bounds = np.count_nonzero(self._H, axis=1) == 1
        rows, ends = self._H[bounds], (self._h[bounds] / self._H[bounds].sum(axis=1))[:, None]
        self._lower = np.where(rows < 0, ends, -np.inf).max(axis=0, initial=-np.inf)
        self._upper = np.where(rows > 0, ends, np.inf).min(axis=0, initial=np.inf)
        self._middle = deepest_point(self._H, self._h)[0].clip(self._lower, self._upper)
        safe.normal(np.ones(problem.n))  # builds the set's tables now, and not in the first step

    def __call__(
        self,
        x: ArrayLike,
        wanted: ArrayLike,
        mode: int | None = None,
        *,
        outside: Literal["raise", "closest"] = "raise",
    ) -> Array:
        """The admissible input nearest to `wanted` that keeps the next state in the set.

        Give `mode`, counted from 0, where the problem has several and the mode is known. For a state outside
        the set, `outside="closest"` gives the input that brings the next state's gauge lowest, if it cannot reach 1.
        """
        problem, safe = self._problem, self._safe
        x, wanted = _vector(x, "x", problem.n), _vector(wanted, "wanted", problem.m)
        if outside not in ("raise", "closest"):
            raise InputError(f"outside: expected 'raise' or 'closest', got {outside!r:.40}")
        steps = [(A @ x - safe.center, B) for A, B in self._modes(mode)]
        if (
            outside == "raise"
            and (gauge := self._cut([(x - safe.center, problem.modes[0][1])], 0 * wanted)[0]) > 1 + _OUTSIDE
        ):
            raise OutsideSetError(
                f"x: the state is outside the set, at gauge {gauge:.7g}; outside='closest' steers back"
            )
        u = self._nearest(steps, wanted, 1.0, _INSIDE)
        if u is None:
            safest, level = self._safest(steps, wanted)
            u = self._nearest(steps, wanted, max(level, 1.0) + 2e-12, 1e-12)
            u = safest if u is None else u
        return self._admissible(u)

    def _modes(self, mode: int | None) -> tuple[tuple[Array, Array], ...]:
        modes = self._problem.modes
        if mode is None and len(modes) > 1 and self._problem.mode_known:
            raise InputError("mode: this set relies on the controller seeing the mode, so give mode=")
        if mode is None:
            return modes
        index = whole_number(mode, "mode", 0, len(modes) - 1)
        return modes[index : index + 1]

    def _cut(self, steps: list[tuple[Array, Array]], u: Array) -> tuple[float, Array]:
        """The worst gauge of the next state over the modes, and its slope in u."""
        worst, slope = 0.0, 0 * u
        for free, B in steps:
            ahead = free + B @ u
            if ahead.any():
                normal = self._safe.normal(ahead)
                if normal @ ahead > worst:
                    worst, slope = float(normal @ ahead), normal @ B
        return worst, slope

    def _nearest(self, steps: list[tuple[Array, Array]], wanted: Array, level: float, aim: float) -> Array | None:
        H, h = self._H, self._h
        for _ in range(_MOST_CUTS):
            u = nearest_point(wanted, H, h)
            if u is None:
                return None
            gauge, slope = self._cut(steps, u)
            if gauge <= level:
                return u
            H, h = np.vstack([H, slope]), np.append(h, level - aim - gauge + slope @ u)
        return None

    def _safest(self, steps: list[tuple[Array, Array]], wanted: Array) -> tuple[Array, float]:
        """The input with the lowest next gauge, and that gauge, by cutting planes."""
        m = len(wanted)
        reach = np.max([self._safe.gauge(self._safe.center + B.T) for _, B in steps], axis=0)
        scale, last = 1 / np.where(reach > 0, reach, 1), np.eye(m + 1)[m]
        rows = self._H * scale
        sizes = np.linalg.norm(rows, axis=1)
        program = LinearProgram(np.vstack([np.c_[rows / sizes[:, None], 0 * sizes], -last]), np.r_[self._h / sizes, 0])
        u = best = self._middle
        lowest, floor = np.inf, 0.0
        for _ in range(_MOST_CUTS):
            gauge, slope = self._cut(steps, u)
            if gauge < lowest:
                best, lowest = u, gauge
            if lowest - floor <= 2e-9 * max(1, lowest):
                break
            program.add(np.r_[slope * scale, -1][None], np.array([slope @ u - gauge]))
            try:
                floor = -program.maximum(-last)
            except NumericalError:
                break
            u = self._admissible(program.point[:m] * scale)
        return best, lowest

    def _admissible(self, u: Array) -> Array:
        """Remove the last rounding error, so that the limits hold in floating point."""
        u = u.clip(self._lower, self._upper)
        for share in (1e-15, 1e-14, 1e-13, 1e-12, 1e-10, 1e-8):
            if (self._H @ u <= self._h).all():
                break
            u = u + share * (self._middle - u)
        return u


def _vector(given: ArrayLike, field: str, size: int) -> Array:
    entries = real_array(given, field).ravel()
    if len(entries) != size:
        raise InputError(f"{field}: expected {size} entries, got {len(entries)}")
    return entries
