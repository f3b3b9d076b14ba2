"""The inputs that the limits allow, kept to the last bit."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pwse_refine.check.arithmetic import rationals
from pwse_refine.check.arithmetic.balls import EPS
from pwse_refine.control.nearest import nearest_point
from pwse_refine.numerics import exact as exact_algebra
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.solvers.lp import deepest_point

ROUNDING = 1e-14  # of a row, relative to the size of its terms
_DRAW_IN = 100  # by how much an input comes closer to the middle, where its rounding is wider than the limits


class AdmissibleInputs:
    """`Hu <= h`. Where H is rounded, `unrounded` has the true rows. `wider` holds these inputs, and comes first."""

    def __init__(
        self, H: Array, h: Array, unrounded: Array | None = None, wider: AdmissibleInputs | None = None
    ) -> None:
        self.H = H
        self.h = h
        self.unrounded = unrounded
        self._wider = wider
        bounds = np.count_nonzero(H, axis=1) == 1
        rows = H[bounds]
        ends = (h[bounds] / H[bounds].sum(axis=1))[:, None]
        self.lower = np.where(rows < 0, ends, -np.inf).max(axis=0, initial=-np.inf)
        self.upper = np.where(rows > 0, ends, np.inf).min(axis=0, initial=np.inf)
        self.is_bound = bounds & (np.abs(H).sum(axis=1) == 1)  # for each row: whether clipping keeps it exactly
        if unrounded is not None:
            self.is_bound[self.is_bound] = (unrounded[self.is_bound] == H[self.is_bound]).all(axis=1)

    @cached_property
    def middle(self) -> Array:
        """Well inside. Where the limits leave a side open, it is small too, since rounding grows with its size."""
        deepest = np.asarray(deepest_point(self.H, self.h)[0].clip(self.lower, self.upper))
        if np.isfinite([self.lower, self.upper]).all():
            return deepest
        depths = np.minimum(self.h - self.H @ deepest, np.abs(self.h) + np.linalg.norm(self.H, axis=1))
        smallest = nearest_point(np.zeros(len(deepest)), self.H, self.h - depths / 2)
        return deepest if smallest is None else smallest.clip(self.lower, self.upper)

    def moved_in(self, u: Array) -> Array:
        """An admissible input within rounding of u, or the nearest one if u is further off."""
        u = u.clip(self.lower, self.upper)
        if self.is_bound.all() or self._hold(u):
            return u
        u = self._nearest(u, 0.0)
        while not self._hold(u):
            inner = self._nearest(u, 4 * EPS * (len(u) + 1) * (np.abs(self.H) @ np.abs(u)))
            if self._hold(inner):
                return inner
            if not self._is_far(u):  # the limits are an equality that no floats meet
                return u if self._wider is None else self._wider.moved_in(u)
            u = self._nearest(self.middle + (u - self.middle) / _DRAW_IN, 0.0)
        return u

    def _nearest(self, u: Array, margins: Array | float) -> Array:
        """The exact projection, rounded. All rows but the bounds are moved in. If that leaves nothing, it is u."""
        h = rationals.rational(self.h) - rationals.rational(np.where(self.is_bound, 0.0, margins))
        exact = exact_algebra.nearest_point(u, self._exact_rows(slice(None)), h)
        return u if exact is None else rationals.rounded(exact)

    def _is_far(self, u: Array) -> bool:
        """Whether the limits have an interior, in which u lies much further out than their middle."""
        rounding = ROUNDING * (np.abs(self.H) @ np.abs(self.middle)) + np.finfo(float).tiny
        inner = self._nearest(self.middle, rounding)
        has_interior = (self.H @ inner < self.h)[~self.is_bound].all()
        return bool(has_interior and np.abs(u - self.middle).max() > np.abs(self.middle).max())

    def _hold(self, u: Array) -> bool:
        """In floating point, and exactly."""
        room = self.h - self.H @ u
        if (room < 0).any():
            return False
        close = room < ROUNDING * (np.abs(self.H) @ np.abs(u))
        return bool((self._exact_rows(close) @ rationals.rational(u) <= rationals.rational(self.h[close])).all())

    def _exact_rows(self, chosen: Array | slice) -> Array:
        return rationals.rational(self.H[chosen]) if self.unrounded is None else self.unrounded[chosen]
