"""One interior-point loop for the semidefinite programs whose structure a general solver would not see.

It is Mehrotra's predictor and corrector, with the direction of Helmberg, Kojima and Monteiro. It solves a batch of
programs of one shape at once, so that small ones share the cost of NumPy's calls. The first axis of every array is the
batch. What a program gets does not depend on the others, to the last bit.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from pwse_refine.check.errors import check_time
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.solvers.stacks import inverse_roots, lowest_eigenvalues, symmetric_part

_MOST_STEPS = 60
_FRACTION = 0.97  # of the way to the boundary
_FIRST_GAP = 10.0

# A point of the cone: first the numbers that must not be negative, and then stacks of semidefinite matrices.
Cones = list[Array]
NewtonSolver = Callable[[Array], Array]


class Batch(ABC):
    """Each program minimises a convex quadratic in x, with `constants + apply(x)` in the cone."""

    constants: Cones
    costs: Array  # the objective's gradient at zero

    @abstractmethod
    def apply(self, x: Array) -> Cones:
        """It is linear."""

    @abstractmethod
    def adjoint(self, duals: Cones) -> Array:
        """Of `apply`. The matrices need not be symmetric."""

    def gradient(self, x: Array) -> Array:
        return self.costs

    @abstractmethod
    def newton_solver(self, duals: Cones, inverses: Cones, gaps: Array) -> NewtonSolver:
        """It inverts the Hessian plus `adjoint(inverses apply(.) duals)`, and gives NaN where that is singular."""

    def only(self, is_kept: Array) -> Self:
        """The batch of some of its programs. A batch of one never needs it."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Solutions:
    """For each program, the last iterate that was feasible."""

    x: Array
    duals: Cones
    is_feasible: Array  # whether there was one
    has_converged: Array


@dataclass(frozen=True, eq=False)
class _Iterate:
    x: Array
    slacks: Cones
    duals: Cones

    def only(self, is_kept: Array) -> _Iterate:
        return _Iterate(self.x[is_kept], _only(self.slacks, is_kept), _only(self.duals, is_kept))


def solve_batch(batch: Batch, gap: ArrayLike, residual: float, enough: float = -np.inf) -> Solutions:
    """To the relative `gap` of each program, or until its objective is `enough`. The constraints err by `residual`."""
    count = len(batch.costs)
    identity = _identity(batch.constants)
    degree = float(_inner(identity, identity)[0])
    point = _Iterate(np.zeros(batch.costs.shape), identity, [_FIRST_GAP / degree * part for part in identity])
    none = [np.zeros(part.shape) for part in identity]
    solutions = Solutions(point.x.copy(), none, np.zeros(count, bool), np.zeros(count, bool))
    tolerances = np.broadcast_to(gap, count)
    live = np.arange(count)
    with np.errstate(all="ignore"):  # a program that breaks down turns to NaN, and leaves the batch
        for _ in range(_MOST_STEPS):
            check_time()
            images = zip(batch.constants, batch.apply(point.x), point.slacks, strict=True)
            errors = [constant + image - slack for constant, image, slack in images]
            gradient = batch.gradient(point.x)
            objectives = np.vecdot(point.x, gradient + batch.costs) / 2
            gaps = _inner(point.slacks, point.duals)
            is_sound = np.isfinite(gaps + objectives)
            is_feasible = is_sound & (_largest(errors) < residual)
            is_done = is_feasible & (gaps < tolerances[live] * np.abs(objectives).clip(1))
            if is_done.any():
                is_done &= _largest([gradient - batch.adjoint(point.duals)]) < tolerances[live]
            is_done |= is_feasible & (objectives <= enough)
            _record(solutions, live[is_feasible], point.only(is_feasible))
            solutions.has_converged[live[is_done]] = True
            goes_on = is_sound & ~is_done
            if not goes_on.any():
                break
            if not goes_on.all():
                batch, point, errors = batch.only(goes_on), point.only(goes_on), _only(errors, goes_on)
                live, gradient, gaps = live[goes_on], gradient[goes_on], gaps[goes_on]
            point = _stepped(batch, point, errors, gradient, gaps, degree)
    return solutions


def _record(solutions: Solutions, places: Array, point: _Iterate) -> None:
    solutions.x[places] = point.x
    solutions.is_feasible[places] = True
    for recorded, part in zip(solutions.duals, point.duals, strict=True):
        recorded[places] = part


def _stepped(batch: Batch, point: _Iterate, errors: Cones, gradient: Array, gaps: Array, degree: float) -> _Iterate:
    slacks, duals = point.slacks, point.duals
    roots = [inverse_roots(np.stack(pair)) for pair in zip(slacks[1:], duals[1:], strict=True)]
    slack_roots, dual_roots = ([pair[side] for pair in roots] for side in (0, 1))
    inverses = [1 / slacks[0], *(root.mT @ root for root in slack_roots)]
    solve = batch.newton_solver(duals, inverses, gaps)
    drag = _product(inverses, errors, duals)

    def direction(aim: Cones | None) -> _Iterate:
        """The Newton step after which the duals would be `aim`, if the slacks stayed. None stands for zero."""
        pull = batch.adjoint(_minus(aim, drag)) if aim else -batch.adjoint(drag)
        dx = solve(pull - gradient)
        slack_step = [error + image for error, image in zip(errors, batch.apply(dx), strict=True)]
        response = _product(inverses, slack_step, duals)
        numbers, *matrices = _minus(aim, response) if aim else [-part for part in response]
        return _Iterate(dx, slack_step, _minus([numbers, *map(symmetric_part, matrices)], duals))

    def moved(step: _Iterate, is_rough: bool = False) -> _Iterate:
        primal = _step_lengths(slacks[0], slack_roots, step.slacks, is_rough)
        dual = _step_lengths(duals[0], dual_roots, step.duals, is_rough)
        x = point.x + primal[:, None] * step.x
        return _Iterate(x, _plus(slacks, primal, step.slacks), _plus(duals, dual, step.duals))

    predictor = direction(None)
    predicted = moved(predictor, is_rough=True)
    centring = (_inner(predicted.slacks, predicted.duals) / gaps).clip(0) ** 3 * gaps / degree
    second_order = _product(inverses, predictor.slacks, predictor.duals)
    return moved(direction(_minus(_scaled(centring, inverses), second_order)))


def _step_lengths(numbers: Array, roots: list[Array], step: Cones, is_rough: bool) -> Array:
    """For each program the longest step, up to 1, that stays well inside the cone."""
    lowest = (step[0] / numbers).min(axis=1, initial=-_FRACTION)
    for root, change in zip(roots, step[1:], strict=True):
        relative = root @ change @ root.mT
        lowest = lowest_eigenvalues(relative.reshape(len(root), -1, *root.shape[-2:]), lowest, is_rough)
    return np.asarray(-_FRACTION / lowest)


# Arithmetic on points of the cone.


def _identity(like: Cones) -> Cones:
    return [np.ones(like[0].shape), *(np.broadcast_to(np.eye(stack.shape[-1]), stack.shape) for stack in like[1:])]


def _only(point: Cones, is_kept: Array) -> Cones:
    return [part[is_kept] for part in point]


def _minus(first: Cones, second: Cones) -> Cones:
    return [a - b for a, b in zip(first, second, strict=True)]


def _scaled(factors: Array, point: Cones) -> Cones:
    return [factors.reshape(-1, *[1] * (part.ndim - 1)) * part for part in point]


def _plus(point: Cones, lengths: Array, step: Cones) -> Cones:
    return [a + b for a, b in zip(point, _scaled(lengths, step), strict=True)]


def _product(first: Cones, second: Cones, third: Cones) -> Cones:
    stacks = zip(first[1:], second[1:], third[1:], strict=True)
    return [first[0] * second[0] * third[0], *(A @ B @ C for A, B, C in stacks)]


def _inner(first: Cones, second: Cones) -> Array:
    return np.asarray(sum((a * b).reshape(len(a), -1).sum(axis=1) for a, b in zip(first, second, strict=True)))


def _largest(point: Cones) -> Array:
    return np.asarray(np.max([np.abs(part).reshape(len(part), -1).max(axis=1) for part in point], axis=0))
