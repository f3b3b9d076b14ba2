"""What every kind of set offers."""

from __future__ import annotations

import importlib
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwse_refine.arrays import Array
from pwse_refine.errors import InputError
from pwse_refine.exact.balls import EPS
from pwse_refine.exact.rationals import rational

TOLERANCE = 3e-7  # on the gauge or the support function, relative to the distance from the centre
_NEARBY = 10.0  # a centre within this many times a point's own size leaves the tolerance whole


def real_array(given: ArrayLike, field: str, shape: tuple[int | None, ...] | None = None) -> Array:
    """A finite array of floats. None in `shape` allows any length."""
    try:
        entries = np.asarray(given)
        if entries.dtype.kind not in "fiu":
            raise TypeError
        entries = entries.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{field}: expected an array of real numbers") from None
    if shape is not None:
        if entries.size == 0 and shape[:1] == (None,) and not (entries.ndim == len(shape) and entries.shape[-1]):
            entries = entries.reshape([size or 0 for size in shape])
        if entries.ndim != len(shape) or any(a not in (None, b) for a, b in zip(shape, entries.shape, strict=True)):
            wanted = " by ".join("any number" if size is None else str(size) for size in shape)
            raise InputError(
                f"{field}: expected {f'{wanted} entries' if shape else 'one number'}, got shape {entries.shape}"
            )
    if not (np.abs(entries) < 1e150).all():
        raise InputError(f"{field}: every entry must be finite")
    return entries


def pointwise(function: Callable[[Array], Array], given: ArrayLike, n: int, field: str) -> Any:
    """Apply a function of rows to one point, or to any array of points along its last axis."""
    points = np.atleast_1d(real_array(given, field))
    if points.shape[-1] != n:
        raise InputError(f"{field}: expected points with {n} coordinates along the last axis, got shape {points.shape}")
    results = function(points.reshape(-1, n)) if points.size else np.zeros(0)
    return results.reshape(points.shape[:-1])[()]


class ConvexSet(ABC):
    """A convex set with `center` strictly inside. Methods take one point, or an array with a point in each row."""

    center: Array
    certificate: Mapping[str, Any] = {}  # hints for the verifier, as plain JSON
    described: Mapping[str, Any] = {}  # what a file says about the set: its kind, its volume and the states' names
    contradiction = ""  # how the set's file says two things, if it does; the verifier then rejects it

    @property
    def n(self) -> int:
        return len(self.center)

    @cached_property
    def exact_center(self) -> Array:
        """In rationals. Loading replaces it where `center` has been rounded."""
        return rational(self.center)

    def gauge(self, X: ArrayLike) -> Any:
        """The least t with `x - center` in `t (S - center)`: at most 1 exactly in the set."""
        return pointwise(lambda points: self._gauge(points - self.center), X, self.n, "X")

    def contains(self, X: ArrayLike) -> Any:
        """Whether the gauge is at most 1, give or take rounding."""

        def inside(points: Array) -> Array:
            return np.asarray(self._gauge(points - self.center) <= 1 + self.tolerance_at(points, 1e-8))

        return np.asarray(pointwise(inside, X, self.n, "X"), bool)[()]

    def tolerance_at(self, points: Array, tolerance: float) -> Array:
        """A tolerance on the gauge, cut down at points whose own numbers are small beside their distance to the centre.

        Under a limit of 1e10 the centre lies at 5e9, and 1e-8 of that would be 50 units past a limit at zero.
        """
        distances = np.abs(points - self.center).clip(1e-100)
        share = (_NEARBY * (np.abs(points) + 1) / distances).min(axis=-1).clip(None, 1)
        return np.asarray((tolerance * share).clip(2 * EPS))

    def support(self, Y: ArrayLike) -> Any:
        """The largest `y.x` over the set."""
        return pointwise(lambda rows: self._support(rows) + rows @ self.center, Y, self.n, "Y")

    def gauge_above(self, x: Array, level: float) -> float:
        """The gauge at one point if it is above `level`, and otherwise any number up to `level`."""
        offset = x - self.center
        return float(self.normal(offset) @ offset) if offset.any() else 0.0

    def touching(self, Y: Array) -> Array:
        """For each row y, a point of the set where `y.x` is largest."""
        return np.asarray(self.center + self._touching(Y))

    @property
    @abstractmethod
    def frame(self) -> Array:
        """W such that the set is roughly a ball in z, where `x = center + W z`."""

    @cached_property
    def volume(self) -> float:
        return self._volume()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the set as `export` does: to a file that ends in .json, .npz or .mat."""
        # The files know every kind of set, so they load after them.
        importlib.import_module("pwse_refine.sets.files").write_set(self, path)

    def constraints(self, x: Any) -> list[Any]:
        """cvxpy constraints that hold exactly where the expression x lies in the set."""
        import cvxpy as cp

        if not isinstance(x, cp.Expression) or x.size != self.n:
            raise InputError(f"x: expected a cvxpy expression with {self.n} entries")
        return self._constraints(cp.reshape(x, (self.n,), order="F") - self.center)

    @property
    @abstractmethod
    def pieces(self) -> int:
        """The number of cones, or of facets."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.n} states, {self.pieces} pieces)"

    # The rest sees the set with its centre at the origin.

    @abstractmethod
    def _gauge(self, X: Array) -> Array: ...

    @abstractmethod
    def _support(self, Y: Array) -> Array: ...

    @abstractmethod
    def _touching(self, Y: Array) -> Array: ...

    @abstractmethod
    def normal(self, x: Array) -> Array:
        """A subgradient y of the gauge at one nonzero point, so that the gauge there is `y.x`."""

    @abstractmethod
    def _volume(self) -> float: ...

    @abstractmethod
    def _constraints(self, offset: Any) -> list[Any]: ...
