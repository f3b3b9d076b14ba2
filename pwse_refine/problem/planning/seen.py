"""The part of a plant's state that its limits can see."""

from __future__ import annotations

import numpy as np

from pwse_refine.check.arithmetic.arrays import reachable
from pwse_refine.check.arithmetic.rationals import rational, rounded, row_reduced
from pwse_refine.numerics.arrays import Array

_FAINT = 1e-9  # of a row: if no more of it is new, it is all but blind to a line


def observed_rows(limited: Array, dynamics: list[Array]) -> Array:
    """A basis of the least row space that holds the `limited` rows, and that every matrix A keeps."""
    n = limited.shape[1]
    limited = rational(limited)
    coupled = reachable(np.any([A != 0 for A in dynamics], axis=0))
    is_seen = coupled[(limited != 0).any(axis=0)].any(axis=0)
    is_limited = (limited[(limited != 0).sum(axis=1) == 1] != 0).any(axis=0)
    if (is_limited == is_seen).all():
        return rational(np.eye(n)[is_seen])
    basis, has_faint = _krylov_basis(limited, dynamics, int(is_seen.sum()))
    # Where a line is unseen but for rounding, the echelon form would bring it into full view.
    return basis if has_faint else row_reduced(basis)[0]


def _krylov_basis(limited: Array, dynamics: list[Array], most: int) -> tuple[Array, bool]:
    """Each step takes the row of which most is new."""
    candidates = limited
    leftovers = limited
    basis: list[Array] = []
    echelon: list[tuple[int, Array]] = []
    has_faint = False
    while len(basis) < most and (leftovers != 0).any():
        sizes = np.abs(rounded(candidates)).max(axis=1)
        novelty = np.abs(rounded(leftovers)).max(axis=1) / np.where(sizes > 0, sizes, 1)
        best = int(np.where((leftovers != 0).any(axis=1), novelty, -1).argmax())
        has_faint |= bool(novelty[best] < _FAINT)
        basis.append(candidates[best] / rational(2.0 ** np.frexp(sizes[best])[1]))
        pivot = int(np.abs(leftovers[best]).argmax())
        echelon.append((pivot, leftovers[best] / leftovers[best, pivot]))
        leftovers = leftovers - np.outer(leftovers[:, pivot], echelon[-1][1])
        fresh = reduced = np.array([basis[-1] @ A for A in dynamics])
        for column, row in echelon:
            reduced = reduced - np.outer(reduced[:, column], row)
        candidates = np.vstack([candidates, fresh])
        leftovers = np.vstack([leftovers, reduced])
    return np.array(basis), has_faint
