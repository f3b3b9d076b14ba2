"""The point of a small polyhedron that is nearest to a given one."""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from pwse_refine.numerics.arrays import Array

_EMPTY = 1e-10  # a smaller residual of the dual means that there is no point
_DEPENDENT = 1e-13  # a relative singular value of the active rows


def nearest_point(wanted: Array, H: Array, h: Array) -> Array | None:
    """The projection onto `{u : Hu <= h}`, or None if that is empty."""
    sizes = np.sqrt((H * H).sum(axis=1))
    if not sizes.all():
        return None if (h[sizes == 0] < 0).any() else nearest_point(wanted, H[sizes > 0], h[sizes > 0])
    if len(wanted) == 1:
        ends = h / H[:, 0]
        low = ends[H[:, 0] < 0].max(initial=-np.inf)
        high = ends[H[:, 0] > 0].min(initial=np.inf)
        return np.array([min(max(wanted[0], low), high)]) if low <= high else None
    H = H / sizes[:, None]
    h = h / sizes
    excess = H @ wanted - h
    if not (excess > 0).any():
        return wanted
    # Least-distance programming: the dual is a nonnegative least-squares problem, whose support is the active set.
    weights, residual = nnls(
        np.vstack([-H.T, excess / excess.max()]), np.eye(len(wanted) + 1)[-1], maxiter=100 * len(h)
    )
    if residual < _EMPTY:
        return None
    active = weights > 0
    point = wanted
    for _ in range(2):  # the second pass removes the rounding of a far-off start
        point = point - np.linalg.lstsq(H[active], H[active] @ point - h[active], rcond=_DEPENDENT)[0]
    return point
