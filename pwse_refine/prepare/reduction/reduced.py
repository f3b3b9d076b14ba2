"""All the steps from one block to a bounded problem whose steps are not too short."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pwse_refine.check.arithmetic.quotient import Quotient
from pwse_refine.numerics.arrays import Array
from pwse_refine.prepare.reduction.chain import ReductionStep, forward
from pwse_refine.prepare.reduction.contraction import WithContraction
from pwse_refine.prepare.reduction.euler_step import WithEulerStep
from pwse_refine.prepare.reduction.far_limits import WithoutFarLimits, far_limits
from pwse_refine.prepare.reduction.lines import WithoutLines, free_lines
from pwse_refine.prepare.reduction.step_length import WithLongerSteps, step_factor_for
from pwse_refine.prepare.reduction.window import InWindow, invariant_rays, window_for
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.relaxation import asks_for_more


@dataclass(frozen=True, eq=False)
class Reduction:
    """In order: take an Euler step, make a contraction a matter of invariance, leave out the lines and the far limits,
    lengthen the steps, and close the open sides.

    `window` and `rays` are in the coordinates that are left across the lines.
    """

    original: Problem
    lines: Array
    far: Array
    step_factor: float
    window: Array
    rays: Array
    euler: WithEulerStep | None = None  # in continuous time

    @staticmethod
    def none(problem: Problem) -> Reduction:
        none = np.zeros((0, problem.n))
        open_ = np.outer([-1, 1], np.full(problem.n, np.inf))
        return Reduction(problem, none, np.zeros(0, bool), 1.0, open_, none)

    @staticmethod
    def of(problem: Problem, euler: WithEulerStep | None = None) -> Reduction:
        assert problem.continuous == (euler is not None)
        discrete = euler.forward(problem) if euler else problem
        lines = free_lines(discrete)
        if len(lines) == problem.n:
            return Reduction(problem, lines, np.zeros(0, bool), 1.0, np.zeros((2, 0)), np.zeros((0, 0)), euler)
        section = WithoutLines(Quotient.along(lines)).forward(WithContraction.of(discrete).forward(discrete))
        far = far_limits(section)
        near = WithoutFarLimits(far).forward(section)
        step_factor = 1.0 if euler else step_factor_for(near)
        window, candidates = window_for(WithLongerSteps(step_factor).forward(near))
        return Reduction(problem, lines, far, step_factor, window, invariant_rays(section, candidates), euler)

    @cached_property
    def chain(self) -> tuple[ReductionStep, ...]:
        return (
            *filter(None, [self.euler]),
            WithContraction.of(self.discrete),
            WithoutLines(self.quotient),
            WithoutFarLimits(self.far),
            WithLongerSteps(self.step_factor),
            InWindow(self.window, self.rays, self.section, has_far_limits=bool(self.far.any())),
        )

    @property
    def is_everything(self) -> bool:
        """Whether no limit ever sees the state."""
        return len(self.lines) == self.original.n

    @property
    def has_window(self) -> bool:
        return bool(np.isfinite(self.window).any())

    @property
    def is_lossless(self) -> bool:
        """Whether the reduced problem's maximal set gives that of the problem as the user stated it."""
        return self.keeps_every_state and not asks_for_more(self.original)

    @property
    def keeps_every_state(self) -> bool:
        """Whether it gives the original's, which may itself ask for more than the user did."""
        return self.step_factor == 1 and not (self.has_window or self.euler)

    @property
    def changes_nothing(self) -> bool:
        is_whole = not self.has_window and not len(self.lines) and not self.far.any()
        return is_whole and self.step_factor == 1 and not (self.original.contraction or self.euler)

    @cached_property
    def quotient(self) -> Quotient:
        return Quotient.along(self.lines)

    @cached_property
    def discrete(self) -> Problem:
        return self.euler.forward(self.original) if self.euler else self.original

    @cached_property
    def section(self) -> Problem:
        return WithoutLines(self.quotient).forward(WithContraction.of(self.discrete).forward(self.discrete))

    @cached_property
    def unbounded(self) -> Problem:
        """Without the later steps that lose states, so that its maximal set holds that of the discrete problem."""
        return WithoutFarLimits(self.far).forward(self.section)

    @cached_property
    def problem(self) -> Problem:
        """The one to solve."""
        return forward(self.chain[-2:], self.unbounded)

    def volume_is_for(self, state_names: tuple[str, ...]) -> str:
        """What the volumes of its sets are volumes of, if not of the whole set. An equal block has other names."""
        if self.is_everything:
            return "across the lines, which are all the states"
        renamed = dict(zip(self.original.state.names, state_names, strict=True))
        names = [renamed.get(name, name) for name in self.section.state.names]
        parts = []
        for sign, ends in zip((">=", "<="), self.window, strict=True):
            parts += [f"{name} {sign} {end:.10g}" for name, end in zip(names, ends, strict=True) if np.isfinite(end)]
        if self.has_window:
            parts[0] = f"in the window {parts[0]}"
        if len(self.lines):
            parts.insert(0, "across the lines")
        return ", ".join(parts)
