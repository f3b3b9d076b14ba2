"""Ellipsoids."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.geometry.sphere import ball_volume
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.numbers import real_array


class Ellipsoid(ConvexSet):
    """The points with `(x - center)' inv(Q) (x - center) <= 1`.

    Args:
        Q: A positive definite matrix.
        center: The centre. The default is the origin.

    Examples:
        >>> float(paper.Ellipsoid([[4, 0], [0, 1]]).support([1, 0]))
        2.0
    """

    def __init__(self, Q: ArrayLike, center: ArrayLike | None = None) -> None:
        n = len(real_array(Q, "Q", (None, None)))
        Q = real_array(Q, "Q", (n, n))
        self.Q: Array = (Q + Q.T) / 2
        self.given_Q = Q  # making it symmetric may round it, so this is what a proof takes
        self.center = np.zeros(n) if center is None else real_array(center, "center", (n,))
        try:
            self._frame = np.linalg.cholesky(self.Q)
        except np.linalg.LinAlgError:
            raise InputError("Q: the matrix of an ellipsoid must be positive definite") from None
        self._to_ball = np.linalg.inv(self._frame)

    @property
    def pieces(self) -> int:
        return 1

    @property
    def frame(self) -> Array:
        return np.asarray(self._frame)

    def _support_points(self, Y: Array) -> Array:
        return np.asarray(unit(Y @ self.frame) @ self.frame.T)

    def _gauge(self, X: Array) -> Array:
        return np.asarray(np.linalg.norm(X @ self._to_ball.T, axis=1))

    def _support(self, Y: Array) -> Array:
        return np.asarray(np.linalg.norm(Y @ self.frame, axis=1))

    def _normal(self, x: Array) -> Array:
        z = self._to_ball @ x
        return np.asarray(z @ self._to_ball / np.linalg.norm(z))

    def _volume(self) -> float:
        return ball_volume(self.n) * float(np.prod(self.frame.diagonal()))

    def _constraints(self, offset: Any) -> list[Any]:
        import cvxpy as cp

        return [cp.norm(self._to_ball @ offset) <= 1]
