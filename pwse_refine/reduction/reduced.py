"""All the steps from one block to a bounded problem at a sound pace."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.certify.proof.recession import across
from pwse_refine.geometry.quotient import Quotient
from pwse_refine.kernel.diagnosis import at_rest
from pwse_refine.reduction.far_limits import far_limits, without
from pwse_refine.reduction.free_directions import free_lines, invariant_rays, window_for, windowed
from pwse_refine.systems.pace import hastened, pace_for, relative_step
from pwse_refine.systems.problem import Problem

_SLOW, _SOUND = 1e-3, 0.016  # steps, as a share of the limits


@dataclass(frozen=True, eq=False)
class Reduction:
    """In order: leave out the lines and the far limits, hasten, and close the open sides.

    `window` and `rays` are in the coordinates that are left across the lines.
    """

    original: Problem
    lines: Array
    far: Array
    pace: float
    window: Array
    rays: Array

    @staticmethod
    def none(problem: Problem) -> Reduction:
        none, open_ = np.zeros((0, problem.n)), np.outer([-1, 1], np.full(problem.n, np.inf))
        return Reduction(problem, none, np.zeros(0, bool), 1.0, open_, none)

    @staticmethod
    def of(problem: Problem) -> Reduction:
        lines = free_lines(problem)
        if len(lines) == problem.n:
            return Reduction(problem, lines, np.zeros(0, bool), 1.0, np.zeros((2, 0)), np.zeros((0, 0)))
        section = _section(problem, lines)
        far = far_limits(section)
        near = without(section, far)
        pace = _pace(near)
        window, candidates = window_for(hastened(near, pace))
        return Reduction(problem, lines, far, pace, window, invariant_rays(section, candidates))

    @property
    def is_everything(self) -> bool:
        """Whether no limit ever sees the state."""
        return len(self.lines) == self.original.n

    @property
    def has_window(self) -> bool:
        return bool(np.isfinite(self.window).any())

    @property
    def is_lossless(self) -> bool:
        """Whether the reduced problem's maximal set gives the original's. Modes that cover mixtures ask for more."""
        return self.pace == 1 and not self.has_window and self.original.real_modes is None

    @property
    def changes_nothing(self) -> bool:
        return self.pace == 1 and not self.has_window and not len(self.lines) and not self.far.any()

    @cached_property
    def quotient(self) -> Quotient:
        return Quotient.along(self.lines)

    @cached_property
    def section(self) -> Problem:
        return _section(self.original, self.lines)

    @cached_property
    def unbounded(self) -> Problem:
        """Without the steps that lose states, so that its maximal set holds the original's."""
        return without(self.section, self.far)

    @cached_property
    def problem(self) -> Problem:
        """The one to solve."""
        return windowed(hastened(self.unbounded, self.pace), self.window)

    def volume_is_for(self, state_names: tuple[str, ...]) -> str:
        """What the volumes of its sets are volumes of, if not of the whole set. An equal block has other names."""
        if self.is_everything:
            return "across the lines, which are all the states"
        renamed = dict(zip(self.original.state.names, state_names, strict=True))
        names = [renamed.get(name, name) for name in self.section.state.names]
        parts = ["across the lines"] * bool(len(self.lines))
        for sign, ends in zip((">=", "<="), self.window, strict=True):
            parts += [f"{name} {sign} {end:.10g}" for name, end in zip(names, ends, strict=True) if np.isfinite(end)]
        if self.has_window:
            parts[bool(len(self.lines))] = "in the window " + parts[bool(len(self.lines))]
        return ", ".join(parts)


def _section(problem: Problem, lines: Array) -> Problem:
    return across(problem, Quotient.along(lines)) if len(lines) else problem


def _pace(problem: Problem) -> float:
    """A margin of contraction must be a small share of a step, so a very slow plant is hastened."""
    step = relative_step(at_rest(problem))
    return pace_for(step, _SOUND) if step < _SLOW else 1.0
