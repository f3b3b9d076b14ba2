"""Farkas multipliers: for each claimed row, the weights of some rows that add up to it."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.polytopes import analytic_centre
from pwse_refine.numerics.solvers.lp import LinearProgram, sharp_multipliers

_CENTRE_TOLERANCE = 1e-9


def reach_weights(F: Array) -> Array:
    """The multipliers of the analytic centre of `Fz <= 1`, which add its rows up to zero."""
    return np.asarray(1 / (1 - F @ analytic_centre(F, _CENTRE_TOLERANCE)))


def as_witnesses(multipliers: sp.csr_array) -> dict[str, Array]:
    return {"counts": np.diff(multipliers.indptr), "rows": multipliers.indices, "weights": multipliers.data}


class NotImplied(Exception):
    """This `point` of the polytope breaks a claimed row."""

    def __init__(self, point: Array) -> None:
        self.point = point


class Implying:
    """By an LP over `Hz <= h` for each claim."""

    def __init__(self, H: Array, h: Array) -> None:
        self._H = H
        self._h = h
        self._program = LinearProgram(H, h)

    def __call__(self, claims: Array, bounds: Array | None = None) -> sp.csr_array:
        """With `bounds` it raises `NotImplied` at the first claim that passes its own. The rest would be wasted."""
        rows = [np.zeros(0, int)]
        weights = [np.zeros(0)]
        for k, claim in enumerate(claims):
            size = np.abs(claim).max()
            multipliers = sharp_multipliers(self._program, self._H, claim / size) * size if size else 0 * self._h
            rows.append(np.flatnonzero(multipliers > 0))
            weights.append(multipliers[rows[-1]])
            if bounds is not None and weights[-1] @ self._h[rows[-1]] > bounds[k]:
                raise NotImplied(self._program.point if size else np.zeros(len(claim)))
        ends = np.cumsum([len(used) for used in rows])
        return sp.csr_array((np.concatenate(weights), np.concatenate(rows), ends), (len(claims), len(self._h)))
