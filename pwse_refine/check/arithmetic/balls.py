"""Midpoint-radius arithmetic on arrays. The exact result of each operation lies within `rad` of `mid`.

It assumes IEEE doubles, and that a matrix product sums its terms in some order, as every BLAS does.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InexactError, NumericalError
from .arrays import Array
from .rationals import rational

EPS = 2.0**-52  # twice the largest relative error of one operation
# Bounds are combined by a few sums, products and roots of numbers that are not negative. Each such step errs by a
# relative EPS at most, so this factor covers the rounding of up to 4e12 of them.
ROUNDED_UP = 1.001
_UNDERFLOW = 1e-150  # its square is still a normal double, so it covers the underflow of a product or a norm


class Ball:
    __array_ufunc__ = None  # so that `array + ball` comes here

    def __init__(self, mid: ArrayLike, rad: ArrayLike = 0.0) -> None:
        mid = np.asarray(mid)
        if mid.dtype == object:  # rationals would be rounded unseen; `around` takes them
            raise InexactError
        self.mid: Array = np.asarray(mid, float)
        self.rad: Array = np.asarray(rad)
        if self.rad.shape != self.mid.shape:
            self.rad = np.broadcast_to(rad, self.mid.shape)

    @staticmethod
    def around(numbers: Array) -> Ball:
        """Floats, or rationals."""
        return _rounded(rational(numbers).astype(float), 0.0) if numbers.dtype == object else Ball(numbers)

    @staticmethod
    def joined(parts: list[Ball], axis: int = 0) -> Ball:
        return Ball(np.concatenate([p.mid for p in parts], axis), np.concatenate([p.rad for p in parts], axis))

    @property
    def lo(self) -> Array:
        return np.asarray(np.nextafter(self.mid - self.rad, -np.inf))

    @property
    def hi(self) -> Array:
        return np.asarray(np.nextafter(self.mid + self.rad, np.inf))

    @property
    def size(self) -> Array:
        """A bound on each absolute value."""
        return np.asarray((np.abs(self.mid) + self.rad) * (1 + 2 * EPS))

    @property
    def T(self) -> Ball:
        return Ball(self.mid.swapaxes(-1, -2), self.rad.swapaxes(-1, -2))

    def __len__(self) -> int:
        return len(self.mid)

    def __getitem__(self, index: Any) -> Ball:
        return Ball(self.mid[index], self.rad[index])

    def reshape(self, *shape: int) -> Ball:
        return Ball(self.mid.reshape(shape), self.rad.reshape(shape))

    def __neg__(self) -> Ball:
        return Ball(-self.mid, self.rad)

    def __add__(self, other: Ball | ArrayLike) -> Ball:
        other = _ball(other)
        return _rounded(self.mid + other.mid, self.rad + other.rad)

    def __sub__(self, other: Ball | ArrayLike) -> Ball:
        return self + -_ball(other)

    def __mul__(self, other: Ball | ArrayLike) -> Ball:
        other = _ball(other)
        spread = np.abs(self.mid) * other.rad + self.rad * (np.abs(other.mid) + other.rad)
        return _rounded(self.mid * other.mid, spread)

    def __truediv__(self, other: Ball | ArrayLike) -> Ball:
        other = _ball(other)
        if not (other.lo > 0).all():
            raise NumericalError("a divisor is not clearly positive")
        return self * _rounded(1 / other.mid, other.rad / other.mid / other.lo)

    def __matmul__(self, other: Ball | ArrayLike) -> Ball:
        other = _ball(other)
        error = (self.mid.shape[-1] + 2) * EPS
        sizes = np.abs(other.mid)
        # The floor is for an `error * sizes` that underflows, since a huge entry on the left would magnify that.
        rounding = np.maximum(error * sizes, np.minimum(sizes, _UNDERFLOW**2))
        spread = np.abs(self.mid) @ (other.rad + rounding)
        if self.rad.any():
            spread = spread + self.rad @ other.size
        return _rounded(self.mid @ other.mid, spread * (1 + error))

    def __rmatmul__(self, other: ArrayLike) -> Ball:
        return Ball(other) @ self

    def sum(self, axis: int = -1) -> Ball:
        error = (self.mid.shape[axis] + 2) * EPS
        return _rounded(self.mid.sum(axis), (self.rad + error * np.abs(self.mid)).sum(axis) * (1 + error))

    def max(self, axis: int = -1) -> Ball:
        return Ball(self.mid.max(axis), self.rad.max(axis))

    def sqrt(self) -> Ball:
        """Of a number that is known not to be negative."""
        root = np.sqrt(self.mid.clip(_UNDERFLOW**2))
        return _rounded(root, np.minimum(self.rad / root, np.sqrt(self.rad)))

    def norm(self) -> Array:
        """A bound on the length of each vector along the last axis."""
        return np.asarray(np.linalg.norm(self.size, axis=-1) * (1 + (self.mid.shape[-1] + 2) * EPS) + _UNDERFLOW)

    @staticmethod
    def inverse_of(M: Array) -> Ball:
        """Of one matrix of floats, to the last digit: `E` is exact here, and its first power goes into the midpoint."""
        X = rational(Ball(M).inverse().mid)
        E = rational(np.eye(len(M))) - X @ rational(M)
        error = Ball(Ball.around(E).size).sum().hi.max()
        refined = Ball.around(X + E @ X)
        return _rounded(refined.mid, refined.rad + 2 * error**2 * Ball.around(X).size.max(axis=0))

    def inverse(self) -> Ball:
        """With X near the inverse and `E = I - XM`, the inverse is `X + (E + E^2 + ...) X`.

        For `|E| < 1/4` in the row-sum norm that series is below `4/3 |E|`, and 2 covers the rounding too.
        """
        X = np.linalg.inv(self.mid)
        error = Ball((X @ self - np.eye(X.shape[-1])).size).sum().hi.max(axis=-1)[..., None, None]
        if not (error < 0.25).all():
            raise NumericalError("a matrix is too near to singular")
        return Ball(X, 2 * error * np.abs(X).max(axis=-2, keepdims=True))


def _ball(value: Ball | ArrayLike) -> Ball:
    return value if isinstance(value, Ball) else Ball(value)


def _rounded(mid: Array, spread: Array | float) -> Ball:
    """Add the rounding of the midpoint, and that of the radius itself."""
    return Ball(mid, (spread + EPS * np.abs(mid)) * (1 + 8 * EPS) + _UNDERFLOW)


def mean_of(points: Ball, weights: Array) -> Ball:
    """For each row of weights, a point of the points' hull."""
    shares = Ball(weights.clip(0))
    return shares / shares.sum()[..., None] @ points


ONE = Ball(1.0)
