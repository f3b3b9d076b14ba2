"""Piecewise semi-ellipsoids."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array, outer
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.numerics.geometry.partition import ConicPartition
from pwse_refine.numerics.geometry.roots import square_roots
from pwse_refine.numerics.geometry.sphere import radial_volume, round_frame
from pwse_refine.numerics.solvers.conic import block_diagonal
from pwse_refine.sets.base import TOLERANCE, ConvexSet
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.numbers import real_array
from pwse_refine.sets.polytope import Polytope
from pwse_refine.sets.quadratic import PiecewiseQuadratic

Form = Literal["gauge", "support"]

MOST_FAN_STATES = 5  # above this no partition is sought
_RANK_ONE = 1e-5  # the other eigenvalues, relative to the largest
_IN_RANGE = 1e-9  # relative to the centre
_VOLUME_DIRECTIONS = 2**16


class PiecewiseSemiEllipsoid(ConvexSet):
    """A set whose gauge or support function is `sqrt(y' Q[i] y)` on cone i of a partition.

    In gauge form the set may be unbounded. Whatever needs its support function then raises an `InputError`.

    Args:
        partition: The cones.
        Q: A matrix for each cone.
        form: "gauge" or "support".
        center: The centre. The default is the origin.

    Examples:
        >>> disc = paper.PiecewiseSemiEllipsoid(paper.ConicPartition.orthants(2), [np.eye(2)] * 4, "gauge")
        >>> disc.is_convex(), round(disc.polar().volume, 3)
        (True, 3.142)
    """

    def __init__(self, partition: ConicPartition, Q: ArrayLike, form: Form, center: ArrayLike | None = None) -> None:
        if form not in ("gauge", "support"):
            raise InputError(f"form: expected 'gauge' or 'support', got {form!r}")
        n = partition.n
        Q = real_array(Q, "Q", (len(partition), n, n))
        self.partition = partition
        self.form = form
        self.Q: Array = (Q + Q.transpose(0, 2, 1)) / 2
        self.center = np.zeros(n) if center is None else real_array(center, "center", (n,))
        self.function = PiecewiseQuadratic(partition, self.Q)

    @staticmethod
    def from_ellipsoid(ellipsoid: Ellipsoid) -> PiecewiseSemiEllipsoid:
        whole = ConicPartition.whole_space(ellipsoid.n)
        piecewise = PiecewiseSemiEllipsoid(whole, [ellipsoid.Q], "support", ellipsoid.center)
        piecewise.exact_center = ellipsoid.exact_center
        return piecewise

    @staticmethod
    def from_polytope(polytope: Polytope) -> PiecewiseSemiEllipsoid:
        """In support form: one piece of rank one for each vertex, on its normal cone."""
        if not polytope.is_bounded:
            raise InputError("H: the polytope is unbounded")
        W = polytope.frame
        F = polytope.F @ W
        corners = polytopes.vertices(F) @ W.T
        normal_fan = ConicPartition.over_facets(F).preimage(W.T)
        return PiecewiseSemiEllipsoid(normal_fan, outer(corners, corners), "support", polytope.center)

    def to_ellipsoid(self) -> Ellipsoid:
        """The same set, if all pieces have one matrix."""
        Q = self.in_form("support").function
        if np.ptp(Q.to_round @ Q.Q @ Q.to_round.T, axis=0).max() > TOLERANCE:
            raise InputError("the pieces have different matrices, so the set is not an ellipsoid")
        return Ellipsoid(Q.Q[0], self.center)

    def to_polytope(self) -> Polytope:
        """The same set, if all pieces have rank one."""
        function = self.function
        function.require_definite()
        cells = function.rounded[0]
        values = np.linalg.eigvalsh(cells.Q)
        if (np.abs(values[:, :-1]) > _RANK_ONE * values[:, -1:]).any():
            raise InputError("a piece has rank above one, so the set is not a polytope")
        if self.form == "support":
            F = cells.fan.rays / cells.support(cells.fan.rays)[:, None]
            back = function.to_round
        else:
            middles = cells.fan.R.sum(axis=1)
            F = np.einsum("sij,sj->si", cells.Q, middles) / cells.support(middles)[:, None]
            back = function.frame.T
        rows = Halfspaces(F, np.ones(len(F))).irredundant()
        return Polytope(rows.H @ back, rows.h + rows.H @ back @ self.center, self.center)

    @property
    def pieces(self) -> int:
        return len(self.partition)

    def is_continuous(self) -> bool:
        return self.function.defects[0].size <= TOLERANCE

    def is_convex(self) -> bool:
        """Whether the pieces are semidefinite, and join continuously with no concave kink."""
        values = np.linalg.eigvalsh(self.function.to_round @ self.Q @ self.function.to_round.T)
        return bool(values.min() >= -TOLERANCE) and max(d.size for d in self.function.defects) <= TOLERANCE

    def in_form(self, form: Form) -> PiecewiseSemiEllipsoid:
        """The same bounded set, described by its gauge or by its support function."""
        if form == self.form:
            return self
        dual = self.function.polar()
        return PiecewiseSemiEllipsoid(dual.partition, dual.Q, form, self.center)

    def polar(self) -> PiecewiseSemiEllipsoid:
        """The polar of `S - center`, in the same form."""
        dual = self.function.polar()
        return PiecewiseSemiEllipsoid(dual.partition, dual.Q, self.form)

    def image(self, M: ArrayLike) -> PiecewiseSemiEllipsoid:
        """`{Mx : x in S}`, in support form."""
        M = real_array(M, "M", (None, self.n))
        function = self.in_form("support").function.composed(M.T)
        return PiecewiseSemiEllipsoid(function.partition, function.Q, "support", M @ self.center)

    def preimage(self, M: ArrayLike) -> PiecewiseSemiEllipsoid:
        """`{x : Mx in S}`, in gauge form."""
        M = real_array(M, "M", (self.n, None))
        center = np.linalg.lstsq(M, self.center)[0]
        if np.abs(M @ center - self.center).max() > _IN_RANGE * np.abs(self.center).max():
            raise InputError("M: its range misses the centre of the set")
        function = self.in_form("gauge").function.composed(M)
        return PiecewiseSemiEllipsoid(function.partition, function.Q, "gauge", center)

    def project(self, coordinates: Sequence[int]) -> PiecewiseSemiEllipsoid:
        return self.image(np.eye(self.n)[list(coordinates)])

    @cached_property
    def by_support(self) -> PiecewiseQuadratic:
        function = self.in_form("support").function
        function.require_definite()
        return function

    @property
    def frame(self) -> Array:
        return self.by_support.frame

    def _support_points(self, Y: Array) -> Array:
        cells = self.by_support.rounded[0]
        W = self.frame
        return np.asarray(cells.support_points(Y @ W) @ W.T)

    def _gauge(self, X: Array) -> Array:
        return self.function(X) if self.form == "gauge" else self.function.dual(X)

    def _support(self, Y: Array) -> Array:
        return self.function(Y) if self.form == "support" else self.function.dual(Y)

    def _normal(self, x: Array) -> Array:
        function = self.by_support
        return np.asarray(function.rounded[0].faces.normal(function.to_round @ x) @ function.to_round)

    def _volume(self) -> float:
        function = self.function
        if not function.is_definite and self.form == "gauge":
            return float("inf")
        frame = round_frame(self._gauge, function.frame if self.form == "support" else function.to_round.T)
        return radial_volume(self._gauge, frame, _VOLUME_DIRECTIONS)

    def _constraints(self, offset: Any) -> list[Any]:
        """With `C_i = L_i L_i'`, x is inside exactly where each cell has a p with `|p| <= 1` and `R_i x <= L_i p`."""
        import cvxpy as cp

        cells = self.by_support.rounded[0]
        L = block_diagonal(square_roots(cells.C))
        p = cp.Variable((len(cells.C), self.n))
        rows = cells.fan.R.reshape(-1, self.n) @ self.by_support.to_round
        return [rows @ offset <= L @ cp.vec(p, order="C"), cp.norm(p, axis=1) <= 1]
