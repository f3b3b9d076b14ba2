"""A terminal cost and a terminal controller, from a set that contracts.

Let the gauge g fall by the factor c, and scale the input of a boundary state down along its ray. Then state and input
are both at most g times their largest distance from the equilibrium, so the stage cost is at most `k g^2`. Under that
input `k g^2 / (1 - c^2)` falls by at least the stage cost. The distances that make up k are proved by the verifier.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from pwse_refine.certify.posing import posed_for
from pwse_refine.certify.verifying import verify
from pwse_refine.check.arithmetic.polyhedra import generators, independent_blocks
from pwse_refine.check.arithmetic.rationals import rational, rounded
from pwse_refine.check.lemmas import blocks
from pwse_refine.check.lemmas.steps import contracted
from pwse_refine.check.problem.limits import Limits
from pwse_refine.control.arguments import checked_mode, checked_vector
from pwse_refine.control.nearest import nearest_point
from pwse_refine.control.node_filter import OUTSIDE
from pwse_refine.control.plants import require_proved
from pwse_refine.control.safety_filter import SafetyFilter
from pwse_refine.errors import InputError, NumericalError, OutsideSetError
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.problem import Problem
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.numbers import real_array
from pwse_refine.sets.product import ProductSet

_SPARE = 1.001  # on each distance, so that its proof has room
_MOST_WIDENINGS = 12
_NAME = "a bound on the stage cost"
_MOST_VERTICES = 10**5  # of the input limits
_LEAST_SCALE = 1e-9  # of a state towards the centre
_DIAGONAL_ROUNDING = 1e-12
_REST_ROUNDING = 1e-11  # of an equilibrium


class TerminalCost:
    """`weight * gauge(x)**2` falls by at least the stage cost under the input `control(x)`. `terminal_cost` makes it.

    Attributes:
        weight: The factor on the squared gauge.

    Examples:
        >>> plant = pwse_refine.Problem(1.2, 1, state={"lower": -1, "upper": 1}, contraction=0.5)
        >>> interval = pwse_refine.refine(plant, rounds=0, workers=0).polytope
        >>> pwse_refine.terminal_cost(plant, interval, 1, 0).control([0.5]).round(3).tolist()
        [-0.35]
    """

    def __init__(self, plant: Problem, safe: ConvexSet, rests: Array, weight: float) -> None:
        self.weight = weight
        self._plant = plant
        self._safe = safe
        self._rests = rests
        stretched = contracted(plant, safe.center)
        self._filter = SafetyFilter(stretched, safe, verify=False, strict=False) if plant.m else None

    def control(self, x: ArrayLike, mode: int | None = None) -> Array:
        """The terminal controller.

        Args:
            x: A state of the set.
            mode: The mode, counted from 0. It is required where there are several and the mode is known.

        Returns:
            An input within the limits that takes the gauge down by the problem's `contraction`.

        Raises:
            OutsideSetError: x is outside the set.
        """
        safe = self._safe
        x = checked_vector(x, "x", safe.n)
        rest = self._rests[checked_mode(self._plant, mode)[0]]
        gauge = float(safe.gauge(x))
        if gauge > 1 + OUTSIDE:
            raise OutsideSetError(f"x: the state is outside the set, at gauge {gauge:.7g}")
        if self._filter is None or (not x.any() and not safe.center.any()):
            return np.array(rest)
        # Along a line or a ray of the set the gauge is zero, and the input may still have to act.
        scale = float(np.clip(gauge, _LEAST_SCALE, 1))
        u = self._filter(safe.center + (x - safe.center) / scale, rest, mode, outside="closest")
        return np.asarray(u if scale == 1 else rest + scale * (u - rest))


def terminal_cost(
    problem: Problem, safe: ConvexSet, Q: ArrayLike, R: ArrayLike | None = None, *, strict: bool = True
) -> TerminalCost:
    """Find a terminal cost for an MPC with the stage cost `x'Qx + u'Ru`, measured from the set's centre and its input.

    Args:
        problem: The plant and its limits. It must have a `contraction`.
        safe: A set for it, of any kind.
        Q: A semidefinite matrix, its diagonal, or one number for that.
        R: The same for the inputs. Leave it out if there are none.
        strict: As for `SafetyFilter`.

    Returns:
        The weight, and the controller under which the cost falls.

    Raises:
        InputError: An argument is wrong, or the stage cost has no bound on the set.

    Examples:
        >>> plant = pwse_refine.Problem(1.2, 1, state={"lower": -1, "upper": 1}, contraction=0.5)
        >>> interval = pwse_refine.refine(plant, rounds=0, workers=0).polytope
        >>> round(pwse_refine.terminal_cost(plant, interval, 3, 0).weight, 1)
        4.0
    """
    if isinstance(problem, Problem):
        problem.require_one_node("a terminal cost")
        problem.require_samples("a terminal cost")
    if isinstance(problem, Problem) and problem.contraction is None:
        raise InputError(
            "problem: a terminal cost needs a set that contracts; give the problem a contraction, such as 0.98"
        )
    strict = require_proved(problem, safe, strict=strict).proved  # a proved set gets proved bounds
    problem = posed_for(problem, safe)
    (safe,) = safe.nodes
    plant = problem.open_loop
    if R is None and plant.m:
        raise InputError("R: missing; the system has inputs")
    on_states = _squares(Q, "Q", plant.n)
    on_inputs = _squares(np.zeros((0, 0)) if not plant.m else R, "R", plant.m)
    rests = _resting_inputs(plant, safe.center)
    plant = _with_bounded_inputs(plant, safe, rests, strict) if len(on_inputs[0]) else plant
    largest = _on_the_set(problem, safe, *on_states, strict) + max(
        _on_the_inputs(plant.input, rest, *on_inputs) for rest in rests
    )
    # The filter's own tolerance counts against the contraction.
    factor = (problem.contraction or 1) * (1 + OUTSIDE)
    if factor >= 1:
        raise InputError("problem: its contraction is too close to 1 for a terminal cost")
    return TerminalCost(plant, safe, rests, _SPARE * largest / (1 - factor**2))


def _squares(given: ArrayLike | None, field: str, size: int) -> tuple[Array, Array]:
    """Rationals d and rows L such that the form is at most the sum of `d_i (L_i z)^2`."""
    matrix = real_array(np.zeros(0) if given is None else given, field)
    if matrix.size in (1, size) and matrix.shape != (size, size):
        matrix = np.eye(size) * matrix.ravel()
    if matrix.shape != (size, size):
        raise InputError(f"{field}: expected a matrix of {size} by {size}, its diagonal, or one number")
    # A matrix that is semidefinite only up to rounding gets a little more on its diagonal.
    more = np.diag(_DIAGONAL_ROUNDING * np.abs(matrix.diagonal()))
    rest = (rational(matrix) + rational(matrix.T)) / 2 + rational(more)
    pivots = []
    rows = []
    for k in range(size):
        if rest[k, k] < 0 or (rest[k, k] == 0 and rest[k].any()):
            raise InputError(f"{field}: it must be positive semidefinite")
        if rest[k, k] > 0:
            pivots.append(rest[k, k])
            rows.append(rest[k] / rest[k, k])
            rest = rest - np.outer(rest[k], rows[-1])
    return np.array(pivots, object), np.array(rows, object).reshape(len(rows), size)


def _on_the_set(problem: Problem, safe: ConvexSet, pivots: Array, rows: Array, strict: bool) -> float:
    """A bound on the sum of squares, from the set's proved reach along each row."""
    if not len(rows):
        return 0.0
    reaches = _reaches(problem, safe, np.vstack([rows, -rows]), strict)
    return float(rounded(pivots) @ reaches.reshape(2, -1).max(axis=0) ** 2)


def _reaches(problem: Problem, safe: ConvexSet, rows: Array, strict: bool) -> Array:
    """A proved bound on how far the set reaches from its centre, along each row of rationals."""
    if isinstance(safe, ProductSet):
        parts = [
            _reaches(blocks.factor(problem, states), part, rows[:, states], strict) for states, part in safe.factors
        ]
        return np.asarray(np.sum(parts, axis=0))
    reaches = np.zeros(len(rows))
    is_used = (rows != 0).any(axis=1)
    if not is_used.any():
        return reaches
    rows = rows[is_used]
    H = rounded(rows)
    h = H @ safe.center + _SPARE * (safe.support(H) - H @ safe.center)
    if not np.isfinite(h).all():
        raise InputError("Q: the set is unbounded in a direction that Q charges for, so no weight is enough")
    if not _obeys(problem, safe, Limits(H, h, (_NAME,) * len(h), problem.state.names, unrounded=rows), strict):
        raise NumericalError("Q: the set's reach along it could not be proved")
    reaches[is_used] = rounded(rational(h) - rows @ safe.exact_center)
    return reaches


def _obeys(problem: Problem, safe: ConvexSet, limits: Limits, strict: bool) -> bool:
    """Whether the set is proved to lie within further limits."""
    limited = problem.derived(replace(problem.system, state=problem.state & limits), center=problem.center)
    return bool(verify(limited, safe, strict=strict))


def _on_the_inputs(limits: Limits, rest: Array, pivots: Array, rows: Array) -> float:
    """A bound on the sum of squares, from the exact vertices of the limits."""
    if not len(rows):
        return 0.0
    highest = lowest = rational(np.zeros(len(rows)))
    for block in independent_blocks(limits.H):
        acting = limits.H[:, block].any(axis=1)
        vertices = generators(limits.H[acting][:, block], limits.h[acting], _MOST_VERTICES).points
        heights = (vertices - rational(rest[block])) @ rows[:, block].T
        highest = highest + heights.max(axis=0)
        lowest = lowest + heights.min(axis=0)
    return float(rounded(pivots) @ rounded(np.maximum(highest, -lowest)) ** 2)


def _resting_inputs(plant: Problem, center: Array) -> Array:
    """For each mode, the input that holds the centre still."""
    H = np.vstack([plant.input.H, plant.joint.H[:, plant.n :]])
    h = np.r_[plant.input.h, plant.joint.h - plant.joint.H[:, : plant.n] @ center]
    rests = np.zeros((len(plant.modes), plant.m))
    for group in plant.groups:
        B = np.vstack([plant.modes[k][1] for k in group])
        constant = plant.offsets + plant.disturbance.E @ plant.disturbance.middle
        drift = np.concatenate([plant.modes[k][0] @ center - center + constant[k] for k in group])
        slack = _REST_ROUNDING * (np.abs(drift).max() + np.abs(center).max())
        room = np.r_[h, slack - drift, slack + drift]
        if plant.m:
            rest = nearest_point(np.zeros(plant.m), np.vstack([H, B, -B]), room)
        else:
            rest = np.zeros(0) if room.min() >= 0 else None
        if rest is None:
            raise InputError("safe: no input holds the set's centre still, so no cost can fall to zero there")
        rests[group] = rest
    return rests


def _with_bounded_inputs(plant: Problem, safe: ConvexSet, rests: Array, strict: bool) -> Problem:
    """Where the limits leave an input open, a box is widened until the set contracts with the inputs inside it."""
    limits = plant.input
    whole = generators(limits.H, limits.h, _MOST_VERTICES)
    if not len(whole.rays) and not len(whole.lines):
        return plant
    strength = np.max([np.abs(np.linalg.solve(safe.frame, B)).max(axis=0) for _, B in plant.modes], axis=0)
    widths = 1 / np.where(strength > 0, strength, 1)
    axes = np.vstack([np.eye(plant.m), -np.eye(plant.m)])
    for widening in range(_MOST_WIDENINGS):
        h = (axes @ rests.T).max(axis=1) + np.tile(widths, 2) * 2.0**widening
        box = Limits(axes, h, (_NAME,) * len(h), limits.names)
        boxed = plant.derived(replace(plant.system, input=limits & box), center=plant.center)
        if verify(boxed, safe, strict=strict):
            return boxed
    raise InputError("R: no bound on the inputs could be proved; give them lower and upper limits")
