"""The gain of the linear quadratic regulator."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from scipy.linalg import solve_discrete_are

from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.model import Model


def lqr(A: Array, B: Array, Q: Array, R: Array, S: Array | None = None) -> Array:
    """K such that `u = Kx` minimises the sum of `x'Qx + 2 x'Su + u'Ru`."""
    n, m = B.shape
    if not m:
        return np.zeros((0, n))
    try:
        P = solve_discrete_are(A, B, Q, R, s=S)
        coupling = B.T @ P @ A if S is None else B.T @ P @ A + S.T
        return -np.linalg.solve(R + B.T @ P @ B, coupling)
    except (np.linalg.LinAlgError, ValueError) as error:
        raise NumericalError(f"the Riccati equation has no stabilising solution: {error}") from None


def lqr_gains(model: Model, input_weights: tuple[float, ...] = (1e-3, 0.1, 1.0, 10.0)) -> list[Array]:
    """For each input weight, a gain for each mode. With the mode unknown, that of the mean mode."""
    count, n, m = model.B.shape
    if not m:
        return [np.zeros((count, 0, n))]
    choices = []
    for weight in input_weights:
        gains = np.zeros((count, m, n))
        with suppress(NumericalError):
            for group in model.uncertainty.groups:
                A = model.A[group].mean(axis=0)
                B = model.B[group].mean(axis=0)
                gains[group] = lqr(A, B, np.eye(n), weight * np.eye(m))
            choices.append(gains)
    return choices
