"""A primal-dual interior-point method for semidefinite programs whose Newton systems have a structure of their own.

It maximises `c.x` with `S = A(x) + C` semidefinite, by Mehrotra's method with the scaling of Nesterov and Todd. The
constraints come in groups. A group is a stack of matrices of one size, or of numbers, which are matrices of size one.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.deadline import check_time

_MOST_STEPS = 50
_FRACTION = 0.95  # of the way to the boundary


class StructuredProgram(ABC):
    constants: list[Array]  # C, for each group

    @abstractmethod
    def apply(self, x: Array) -> list[Array]:
        """`A(x)`."""

    @abstractmethod
    def adjoint(self, duals: list[Array]) -> Array:
        """The gradient of `<A(x), duals>` in x."""

    @abstractmethod
    def factor(self, scalings: list[Array]) -> Callable[[Array], Array]:
        """A solver for `adjoint(W apply(x) W) = right`, where W is a group's scaling."""


class Solution(NamedTuple):
    x: Array
    duals: list[Array]


class _Scaled:
    """One group, scaled so that its slack S and its dual X are one diagonal matrix D: `G S G' = D` and `X = G'DG`."""

    def __init__(self, S: Array, X: Array) -> None:
        self._is_scalar = S.shape[-1] == 1
        if self._is_scalar:
            self.diagonal = np.sqrt(S * X)[..., 0]
            self._G = (X / S) ** 0.25
        else:
            root = np.linalg.cholesky(X)
            squares, vectors = np.linalg.eigh(root.mT @ S @ root)
            self.diagonal = np.sqrt(squares)
            self._G = (root @ vectors).mT / np.sqrt(self.diagonal)[..., None]
        self.identity = np.eye(S.shape[-1])
        self.point = self.diagonal[..., None] * self.identity
        self.W = self.from_dual(self.identity)

    def of_slack(self, S: Array) -> Array:
        return np.asarray(self._G**2 * S if self._is_scalar else self._G @ S @ self._G.mT)

    def from_dual(self, X: Array) -> Array:
        return np.asarray(self._G**2 * X if self._is_scalar else self._G.mT @ X @ self._G)

    def corrected(self, target: float, slack_step: Array, dual_step: Array) -> Array:
        """What the two scaled steps must add up to, so that their product comes to `target` times the identity."""
        product = slack_step @ dual_step
        wanted = 2 * target * self.identity - product - product.mT
        return np.asarray(wanted / (self.diagonal[..., None] + self.diagonal[..., None, :]) - self.point)

    def least_eigenvalue(self, step: Array) -> float:
        """Of a scaled step, relative to the point."""
        root = np.sqrt(self.diagonal)
        relative = step / (root[..., None] * root[..., None, :])
        return float((relative if self._is_scalar else np.linalg.eigvalsh(relative)).min(initial=0))


def maximise(program: StructuredProgram, c: Array, gap: float, residual: float) -> Solution | None:
    """It stops at the relative `gap`, with the constraints met to within `residual`. None if they never are."""
    x = np.zeros(len(c))
    slacks = [np.zeros(C.shape) + np.eye(C.shape[-1]) for C in program.constants]
    degree = sum(S[..., 0].size for S in slacks)
    duals = [S * 30 / degree for S in slacks]
    feasible = None
    for _ in range(_MOST_STEPS):
        check_time()
        errors = [A + C - S for A, C, S in zip(program.apply(x), program.constants, slacks, strict=True)]
        total_gap = sum(float(np.vdot(S, X)) for S, X in zip(slacks, duals, strict=True))
        if max(np.abs(error).max(initial=0) for error in errors) < residual:
            feasible = Solution(x, duals)
            dual_error = np.abs(c + program.adjoint(duals)).max()
            if max(total_gap, dual_error) < gap * max(abs(float(c @ x)), 1.0):
                break
        try:
            with np.errstate(invalid="raise", divide="raise", over="raise"):
                x, slacks, duals = _stepped(program, c, x, slacks, duals, errors, total_gap / degree)
        except (np.linalg.LinAlgError, FloatingPointError):
            break
    return feasible


def _stepped(
    program: StructuredProgram,
    c: Array,
    x: Array,
    slacks: list[Array],
    duals: list[Array],
    errors: list[Array],
    mean_gap: float,
) -> tuple[Array, list[Array], list[Array]]:
    groups = [_Scaled(S, X) for S, X in zip(slacks, duals, strict=True)]
    solve = program.factor([group.W for group in groups])
    scaled_errors = [group.of_slack(error) for group, error in zip(groups, errors, strict=True)]

    def direction(sums: list[Array]) -> tuple[Array, list[Array], list[Array], list[Array]]:
        """The steps of x and of the slacks, and the scaled steps of slacks and duals, which add up to `sums`."""
        pulls = [g.from_dual(g.point + own - e) for g, own, e in zip(groups, sums, scaled_errors, strict=True)]
        step = solve(c + program.adjoint(pulls))
        changes = [A + error for A, error in zip(program.apply(step), errors, strict=True)]
        of_slacks = [group.of_slack(change) for group, change in zip(groups, changes, strict=True)]
        return step, changes, of_slacks, [own - part for own, part in zip(sums, of_slacks, strict=True)]

    def longest(steps: list[Array], fraction: float) -> float:
        least = min(group.least_eigenvalue(step) for group, step in zip(groups, steps, strict=True))
        return fraction / max(fraction, -least)

    _, _, of_slacks, of_duals = direction([-group.point for group in groups])
    reach = min(longest(of_slacks, 1.0), longest(of_duals, 1.0))
    target = max(0.02, (1 - reach) ** 2) * mean_gap
    step, changes, of_slacks, of_duals = direction(
        [group.corrected(target, S, X) for group, S, X in zip(groups, of_slacks, of_duals, strict=True)]
    )
    primal = longest(of_slacks, _FRACTION)
    dual = longest(of_duals, _FRACTION)
    slacks = [S + primal * change for S, change in zip(slacks, changes, strict=True)]
    duals = [group.from_dual(group.point + dual * own) for group, own in zip(groups, of_duals, strict=True)]
    return x + primal * step, slacks, duals
