"""Products of sets, each on some of the states."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.polytope import Polytope


class ProductSet(ConvexSet):
    """x is inside where `x[states]` is in the set, for each `(states, set)` of `factors`."""

    def __init__(self, factors: Sequence[tuple[Array, ConvexSet]]) -> None:
        self.factors = [(np.asarray(states, int), factor) for states, factor in factors]
        order = np.concatenate([states for states, _ in self.factors])
        if sorted(order) != list(range(len(order))) or any(len(states) != part.n for states, part in self.factors):
            raise InputError(
                "factors: each state must be in exactly one factor, with a coordinate of that factor's set"
            )
        self._back = np.argsort(order)
        self.center = np.concatenate([factor.center for _, factor in self.factors])[self._back]
        self.exact_center = np.concatenate([factor.exact_center for _, factor in self.factors])[self._back]

    @property
    def pieces(self) -> int:
        return sum(factor.pieces for _, factor in self.factors)

    @property
    def frame(self) -> Array:
        W = np.zeros((self.n, self.n))
        for states, factor in self.factors:
            W[np.ix_(states, states)] = factor.frame
        return W

    def as_polytope(self) -> Polytope | None:
        """The same set, if every factor is a polytope."""
        parts = [(states, part) for states, part in self.factors if isinstance(part, Polytope)]
        if len(parts) < len(self.factors):
            return None
        H = np.vstack([part.H @ np.eye(self.n)[states] for states, part in parts])
        polytope = Polytope(H, np.concatenate([part.h for _, part in parts]), self.center)
        polytope.certificate = {"factors": [{"states": states.tolist(), **part.certificate} for states, part in parts]}
        return polytope

    def _gauge(self, X: Array) -> Array:
        return np.asarray(
            np.max([factor.gauge(factor.center + X[:, states]) for states, factor in self.factors], axis=0)
        )

    def _support(self, Y: Array) -> Array:
        return np.asarray(sum(factor.support(Y[:, states]) for states, factor in self.factors) - Y @ self.center)

    def _support_points(self, Y: Array) -> Array:
        # A factor that y does not see may give any point, so it gets a direction of its own.
        aims = [np.where(Y[:, states].any(axis=1, keepdims=True), Y[:, states], 1.0) for states, _ in self.factors]
        points = [factor.support_points(aim) for (_, factor), aim in zip(self.factors, aims, strict=True)]
        return np.asarray(np.hstack(points)[:, self._back] - self.center)

    def gauge_above(self, x: Array, level: float) -> float:
        return max(factor.gauge_above(x[states], level) for states, factor in self.factors)

    def _normal(self, x: Array) -> Array:
        normals = np.zeros((len(self.factors), self.n))
        for row, (states, factor) in zip(normals, self.factors, strict=True):
            row[states] = factor.normal(x[states]) if x[states].any() else 0
        return np.asarray(normals[(normals @ x).argmax()])

    def _volume(self) -> float:
        return math.prod(factor.volume for _, factor in self.factors)

    def _constraints(self, offset: Any) -> list[Any]:
        return [rule for states, factor in self.factors for rule in factor.constraints(factor.center + offset[states])]
