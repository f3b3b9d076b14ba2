"""What every kind of set offers."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwse_refine.check.arithmetic.balls import EPS
from pwse_refine.check.arithmetic.rationals import rational
from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array, magnified
from pwse_refine.sets.files import write_proof, write_set
from pwse_refine.sets.numbers import pointwise

TOLERANCE = 3e-7  # on the gauge or the support function, relative to the distance from the centre
_NEARBY = 10.0  # a centre within this many times a point's own size leaves the tolerance whole
_CONTAINED = 1e-8  # how far above 1 the gauge of a point inside may be


class ConvexSet(ABC):
    """A convex set. Every kind of set has these methods. Threads may share a set, and it can be pickled.

    Attributes:
        center: A point strictly inside.

    Examples:
        >>> safe.n, safe.pieces
        (2, 6)
    """

    center: Array
    certificate: Mapping[str, Any] = {}  # hints for the verifier, as plain JSON
    described: Mapping[str, Any] = {}  # what a file says about the set: its kind, its volume and the states' names
    plant: Mapping[str, Array] = {}  # the model and the limits, for a file of arrays
    proof_text: Callable[[ConvexSet], bytes] | None = None  # of a proof file, if the set knows its problem
    contradiction = ""  # how the set's file says two things, if it does; the verifier then rejects it

    @property
    def n(self) -> int:
        """The number of states."""
        return len(self.center)

    @property
    def nodes(self) -> tuple[ConvexSet, ...]:
        """The set of each node of the problem's graph. Without a graph, that is this set alone.

        Examples:
            >>> safe.nodes == (safe,)
            True
        """
        return (self,)

    @cached_property
    def exact_center(self) -> Array:
        """In rationals. Loading replaces it where `center` has been rounded."""
        return rational(self.center)

    def gauge(self, X: ArrayLike) -> Any:
        """How far out a point lies: 0 at the centre, and 1 on the boundary.

        Args:
            X: One point, or an array with a point in each row.

        Returns:
            For each point, the least t with `x - center` in `t (S - center)`.

        Examples:
            >>> round(float(safe.gauge([0.5, 0])), 3)
            0.5
        """
        return pointwise(lambda points: _at_any_scale(self._gauge, points - self.center), X, self.n, "X")

    def contains(self, X: ArrayLike) -> Any:
        """Test whether points lie in the set.

        Args:
            X: One point, or an array with a point in each row.

        Returns:
            For each point, whether its gauge is at most 1, give or take 1e-8.

        Examples:
            >>> safe.contains([[0, 0], [1, 1]]).tolist()
            [True, False]
        """

        def inside(points: Array) -> Array:
            return np.asarray(
                _at_any_scale(self._gauge, points - self.center) <= 1 + self.tolerance_at(points, _CONTAINED)
            )

        return np.asarray(pointwise(inside, X, self.n, "X"), bool)[()]

    def tolerance_at(self, points: Array, tolerance: float) -> Array:
        """A tolerance on the gauge, cut down at points whose own numbers are small beside their distance to the centre.

        Under a limit of 1e10 the centre lies at 5e9, and 1e-8 of that would be 50 units past a limit at zero.
        """
        distances = np.abs(points - self.center).clip(1e-100)
        share = (_NEARBY * (np.abs(points) + 1) / distances).min(axis=-1).clip(None, 1)
        return np.asarray((tolerance * share).clip(2 * EPS))

    def support(self, Y: ArrayLike) -> Any:
        """How far the set reaches in a direction.

        Args:
            Y: One direction, or an array with a direction in each row.

        Returns:
            For each direction y, the largest `y.x` over the set.

        Examples:
            >>> round(float(safe.support([1, 0])), 3)
            1.0
        """
        return pointwise(lambda rows: _at_any_scale(self._support, rows) + rows @ self.center, Y, self.n, "Y")

    def gauge_above(self, x: Array, level: float) -> float:
        """The gauge at one point if it is above `level`, and otherwise any number up to `level`."""
        offset = x - self.center
        return float(self.normal(offset) @ offset) if offset.any() else 0.0

    def support_points(self, Y: Array) -> Array:
        """For each row y, a point of the set where `y.x` is largest."""
        return np.asarray(self.center + self._support_points(magnified(Y)[0]))

    @property
    @abstractmethod
    def frame(self) -> Array:
        """W such that the set is roughly a ball in z, where `x = center + W z`."""

    @cached_property
    def volume(self) -> float:
        """The volume, by sampling. It is infinite if the set is unbounded."""
        return self._volume()

    def save(self, path: str | os.PathLike[str], *, proof: bool = False) -> None:
        """Write the set to a file, as `pwse-refine export` does.

        Args:
            path: A name that ends in .json, .npz or .mat.
            proof: Whether to write a proof file, in JSON: the problem, and the set with its whole certificate.

        Examples:
            >>> safe.save("set.json")
        """
        if proof:
            write_proof(self, path)
        else:
            write_set(self, path)

    def constraints(self, x: Any) -> list[Any]:
        """Make cvxpy constraints that hold exactly where x lies in the set.

        Args:
            x: A cvxpy expression with one entry for each state.

        Returns:
            The constraints. They may bring variables of their own.

        Examples:
            >>> import cvxpy as cp
            >>> x = cp.Variable(2)
            >>> round(float(cp.Problem(cp.Maximize(x[0]), safe.constraints(x)).solve(cp.CLARABEL)), 3)
            1.0
        """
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
    def _support_points(self, Y: Array) -> Array: ...

    def normal(self, x: Array) -> Array:
        """A subgradient y of the gauge at one nonzero point, so that the gauge there is `y.x`."""
        return self._normal(magnified(x)[0])

    @abstractmethod
    def _normal(self, x: Array) -> Array: ...

    @abstractmethod
    def _volume(self) -> float: ...

    @abstractmethod
    def _constraints(self, offset: Any) -> list[Any]: ...


class Polyhedral(ConvexSet):
    """A set that is given by rows. Its lines and rays follow from those, so its file does not list them."""

    @property
    @abstractmethod
    def state_rows(self) -> Array:
        """The columns of its rows that act on the state."""

    @abstractmethod
    def with_state_rows(self, rows: Array, center: Array) -> Polyhedral:
        """The same inequalities on other states."""


class SampledVolume(ConvexSet):
    """A set whose volume comes with a standard error."""

    @cached_property
    def measured(self) -> tuple[float, float]:
        """The volume, and its standard error."""
        return self._measured()

    @cached_property
    def volume_error(self) -> float:
        return self.measured[1]

    def _volume(self) -> float:
        return self.measured[0]

    @abstractmethod
    def _measured(self) -> tuple[float, float]: ...


def _at_any_scale(homogeneous: Callable[[Array], Array], rows: Array) -> Array:
    """A regulated state comes so close to the centre that its square underflows."""
    rows, factors = magnified(rows)
    return np.asarray(factors * homogeneous(rows))
