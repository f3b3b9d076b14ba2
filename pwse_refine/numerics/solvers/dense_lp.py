"""LPs with many dense rows, of which few bind. DAQP solves them several times as fast as HiGHS."""

from __future__ import annotations

from typing import NamedTuple

import daqp
import numpy as np

from pwse_refine.check.errors import check_time
from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.solvers.lp import LinearProgram

_TOLERANCE = 1e-9  # on each row, and on the gap between the optimum's two bounds
_DUAL_TOLERANCE = 1e-8
_SETTINGS = {"primal_tol": _TOLERANCE / 10, "eta_prox": 1e-10, "iter_limit": 20_000}


class DenseOptimum(NamedTuple):
    x: Array
    multipliers: Array


def maximised(cost: Array, H: Array, h: Array) -> DenseOptimum:
    """Over `Hx <= h`, for data of about unit size. There must be an optimum.

    DAQP's answer can be off in the sixth digit, so it counts only if its multipliers prove it. HiGHS stands behind it.
    """
    check_time()
    x, _, status, info = daqp.solve(None, -cost, H, h, **_SETTINGS)
    optimum = DenseOptimum(np.array(x), np.maximum(info["lam"], 0))
    if status == 1 and _is_optimal(optimum, cost, H, h):
        return optimum
    program = LinearProgram(H, h)
    if not np.isfinite(program.maximum(cost)):
        raise NumericalError("a linear program has no solution")
    return DenseOptimum(program.point, program.multipliers)


def _is_optimal(optimum: DenseOptimum, cost: Array, H: Array, h: Array) -> bool:
    x, multipliers = optimum
    is_feasible = (H @ x - h).max(initial=0) <= _TOLERANCE
    balances = np.abs(multipliers @ H - cost).max() <= _DUAL_TOLERANCE
    return bool(
        is_feasible and balances and abs(multipliers @ h - cost @ x) <= _TOLERANCE * max(1.0, abs(float(cost @ x)))
    )
