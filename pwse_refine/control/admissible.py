"""The inputs that the limits allow, kept to the last bit."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.control.nearest import nearest_point
from pwse_refine.exact import rationals
from pwse_refine.solvers.lp import deepest_point

_ROUNDING = 1e-14  # of a row, relative to the size of its terms


class AdmissibleInputs:
    """`Hu <= h`."""

    def __init__(self, H: Array, h: Array) -> None:
        self.H = H
        self.h = h
        bounds = np.count_nonzero(H, axis=1) == 1
        rows = H[bounds]
        ends = (h[bounds] / H[bounds].sum(axis=1))[:, None]
        self.lower = np.where(rows < 0, ends, -np.inf).max(axis=0, initial=-np.inf)
        self.upper = np.where(rows > 0, ends, np.inf).min(axis=0, initial=np.inf)
        self._is_box = bool(bounds.all() and (np.abs(rows.sum(axis=1)) == 1).all())

    @cached_property
    def middle(self) -> Array:
        return np.asarray(deepest_point(self.H, self.h)[0].clip(self.lower, self.upper))

    def at_state(self, G: Array, h: Array, J: Array, x: Array) -> AdmissibleInputs:
        """With `Jx + Gu <= h` too, if that leaves any input. It aims inside, for the rounding of the user's `Jx`."""
        for aim in (_ROUNDING * (np.abs(h) + np.abs(J) @ np.abs(x)), 0.0):
            rows = np.vstack([self.H, G])
            room = np.r_[self.h, h - J @ x - aim]
            if nearest_point(self.middle, rows, room) is not None:
                return AdmissibleInputs(rows, room)
        return self

    def moved_in(self, u: Array) -> Array:
        """An admissible input within rounding of u, or the nearest one if u is further off."""
        u = u.clip(self.lower, self.upper)
        if self._is_box or self._hold(u):
            return u
        exact = rationals.nearest_point(*map(rationals.rational, (u, self.H, self.h)))
        u = u if exact is None else rationals.rounded(exact)
        for share in (0, 1e-15, 1e-14, 1e-13, 1e-12, 1e-10, 1e-8):
            if self._hold(moved := u + share * (self.middle - u)):
                return np.asarray(moved)
        return u  # the limits are an equality that no pair of floats meets

    def _hold(self, u: Array) -> bool:
        """In floating point, and exactly."""
        room = self.h - self.H @ u
        if (room < 0).any():
            return False
        close = room < _ROUNDING * (np.abs(self.H) @ np.abs(u))
        H, h, exact = map(rationals.rational, (self.H[close], self.h[close], u))
        return bool((H @ exact <= h).all())
