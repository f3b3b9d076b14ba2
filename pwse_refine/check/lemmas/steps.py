"""Lemmas that change a plant's step: to a longer one, a stretched one, an Euler step, or that of a closed loop."""

from dataclasses import replace

import numpy as np
from gmpy2 import mpq

from ..arithmetic import EPS, Array, product, rational, rounded
from ..claim import Goal, loop_goal
from ..errors import Rejection, require
from ..problem import AnyProblem, Mode, closed
from ..sets import Product, WithLines
from ..tables import Entries

# An equilibrium is seldom a vector of doubles. So a step may move the centre by this share of the numbers that it adds.
_ROUNDING = 16 * EPS


def by_longer_steps(goal: Goal, witnesses: Entries) -> list[Goal]:
    """If a convex set holds x and `x + k d` with `k >= 1`, it holds `x + d`. A slow plant's margin then shows."""
    return [loop_goal(hastened(goal.problem, float(witnesses.floats("pace"))), goal.only_set())]


def hastened(problem: AnyProblem, step_factor: float) -> AnyProblem:
    """Exactly `x+ = x + step_factor ((A - I) x + Bu + offset + Ew)`."""
    require(step_factor >= 1, "its pace must be at least 1")
    if step_factor == 1:
        return problem
    stay = np.eye(*problem.system.modes[0].step.mid.shape)
    return problem.with_modes(Mode((mode.step - stay) * step_factor + stay, mode.m) for mode in problem.system.modes)


def by_euler_step(goal: Goal, witnesses: Entries) -> list[Goal]:
    """If a convex set is invariant for an Euler step of any length, the velocity points into it: Nagumo's condition.

    The step is linear in the matrices, so it covers every mixture of the modes. A `contraction` asks for more.
    """
    discrete = euler(goal.problem, float(witnesses.floats("step")))
    factor = float(witnesses.floats("contraction", default=1))
    require(0 < factor <= 1 and not discrete.contraction, "an Euler step's contraction must be above 0 and at most 1")
    return [loop_goal(discrete.contracting_by(factor) if factor < 1 else discrete, goal.only_set())]


def euler(problem: AnyProblem, step: float) -> AnyProblem:
    """Exactly `x+ = x + step (Ax + Bu + offset + Ew)`."""
    require(problem.continuous and step > 0, "an Euler step needs continuous time, and a positive length")
    stay = np.eye(*problem.system.modes[0].step.mid.shape)
    modes = (Mode(mode.step * step + stay, mode.m) for mode in problem.system.modes)
    return problem.with_modes(modes).replaced(continuous=False)


def by_stretching(goal: Goal, witnesses: Entries) -> list[Goal]:
    """A set that is invariant for the stretched step has next states with a gauge of at most the factor.

    Its centre is inside it, so it is invariant for the plant too.
    """
    problem = goal.problem
    if problem.contracts_inside:
        inputs = witnesses.exact("resting_inputs", len(problem.groups), problem.m)
        for group, u in zip(problem.groups, inputs, strict=True):
            H, h = resting_rows(goal, group)
            require((product(H, u) <= h).all(), "an input does not hold the centre still")
    return [replace(goal, problem=contracted(problem, np.array([rational(end.center) for end in goal.ends])))]


def contracted(problem: AnyProblem, center: Array) -> AnyProblem:
    """Exactly `x+ = center + (Ax + Bu + offset + Ew - center) / contraction`. `center` may have a row for each mode."""
    require(problem.contraction, "the problem has no contraction")
    modes = problem.system.modes
    stretch = 1 / mpq(problem.contraction)
    shifts = rational(np.zeros((len(modes), *modes[0].step.mid.shape)))
    shifts[:, :, problem.n + problem.m] = rational(center) * (1 - stretch)
    stretched = (Mode(mode.step * stretch + shift, mode.m) for mode, shift in zip(modes, shifts, strict=True))
    return problem.with_modes(stretched).replaced(contraction=None)


def resting_rows(goal: Goal, group: list[int]) -> tuple[Array, Array]:
    """Rows on an input that is admissible at the centre, and takes it to each end's. The disturbance is a constant."""
    problem = goal.problem
    center = rational(goal.start.center)
    on_state, on_input, room = problem.system.rows_on_input()
    fixed = np.r_[center, rational(np.zeros(problem.m)), mpq(1), problem.disturbance.summands[:, 0].sum(axis=0)]
    H = [on_input]
    h = [room - product(on_state, center)]
    for k in group:
        mode = problem.system.modes[k]
        end = goal.ends[k]
        if isinstance(end, Product | WithLines):
            raise Rejection("certificate", "a set must be taken apart before its centre is held still")
        drift = product(mode.step.mid, fixed) - rational(end.center)
        terms = rounded(product(mode.step.size, np.abs(fixed))) + np.abs(rounded(end.center))
        slack = rational(_ROUNDING * (terms + end.size))
        H += [mode.exact_B.mid, -mode.exact_B.mid]
        h += [slack - drift, slack + drift]
    return np.vstack(H), np.concatenate(h)


def by_closing_the_loop(goal: Goal, witnesses: Entries) -> list[Goal]:
    """`u = gain x` is one way to choose the input."""
    gain = witnesses.floats("gain", goal.problem.m, goal.problem.n)
    return [replace(goal, problem=goal.problem.derived(closed(goal.problem.system, gain)))]
