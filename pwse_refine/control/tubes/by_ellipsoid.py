"""The tube as an ellipsoid, for modes that differ so much that nothing closer is found."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pwse_refine.control.tubes.error_loop import ErrorLoop
from pwse_refine.control.tubes.reachable import Reachable
from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.solvers.by_cvxpy import solve
from pwse_refine.sets.ellipsoid import Ellipsoid

_THICKNESS = 1e-6  # added to the shape, beside its size, ...
_LEAST_THICKNESS = 1e-12  # ... and in any case


def ellipsoid_tube(
    loop: ErrorLoop, gaps: tuple[float, ...] = (0.9, 0.4, 0.15, 0.04), widening: float = 1.01
) -> Ellipsoid:
    """The sum of the ellipsoids of Q and of D lies in that of `Q / s + D / (1 - s)`, for each share s.

    Each of the `gaps` gives a share, as a part of the loop's decay. The `widening` is the proof's margin.
    """
    import cvxpy as cp

    errors = Reachable(loop)
    n = len(loop.frame)
    generators = [
        _around([*summands, drift[None]]) for summands, drift in zip(errors.generators, errors.drifts, strict=True)
    ]
    shapes = []
    for gap in gaps:
        share = 1 - gap * (1 - loop.rate)
        Q = cp.Variable((n, n), symmetric=True)
        holds = [Q >> A @ Q @ A.T / share + D / (1 - share) for A, D in zip(errors.steps, generators, strict=True)]
        with suppress(NumericalError):
            solve(cp.Problem(cp.Minimize(cp.trace(Q)), holds), "clarabel")
            shapes.append(widening * np.asarray(Q.value))
    if not shapes:
        raise NumericalError("no ellipsoid contracts in every mode")
    return Ellipsoid(loop.frame @ min(shapes, key=np.trace) @ loop.frame.T, loop.center)


def _around(summands: list[Array]) -> Array:
    """The matrix of an ellipsoid that holds the sum of the hulls. A hull lies in that of its points' outer products."""
    shapes = [
        vertices.T @ vertices for vertices in (np.unique(points, axis=0) for points in summands) if vertices.any()
    ]
    sizes = np.sqrt([np.trace(shape) for shape in shapes])
    whole = sum(shape * sizes.sum() / size for shape, size in zip(shapes, sizes, strict=True))
    return np.asarray(whole + (_THICKNESS * sizes.sum() ** 2 + _LEAST_THICKNESS) * np.eye(summands[0].shape[1]))
