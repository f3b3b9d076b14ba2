"""Solve a cone program: by Clarabel, unless the dense method suits it; or by another solver through cvxpy."""

from __future__ import annotations

from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from pwse_refine.check.errors import check_time
from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.deadline import time_is_up
from pwse_refine.numerics.solvers.by_cvxpy import minimise_with_cvxpy
from pwse_refine.numerics.solvers.conic import Block, ConicOptimum
from pwse_refine.numerics.solvers.dense_sdp import minimise_densely


def minimise(P: Any, q: Array, blocks: list[Block], solver: str = "clarabel", tolerance: float = 1e-8) -> ConicOptimum:
    """Minimise `x'Px / 2 + q.x`. A point that is short of the tolerance is returned too: the verifier decides."""
    check_time()
    if solver == "clarabel":
        optimum = minimise_densely(P, q, blocks, tolerance) or _clarabel(P, q, blocks, tolerance)
    else:
        optimum = minimise_with_cvxpy(P, q, blocks, solver)
    check_time()
    if not np.isfinite(optimum.x).all():
        raise NumericalError("the solver returned no point")
    return optimum


def _clarabel(P: Any, q: Array, blocks: list[Block], tolerance: float) -> ConicOptimum:
    cones: list[Any] = []
    for block in blocks:
        if block.kind == "semidefinite":
            cones += [clarabel.PSDTriangleConeT(block.size)] * (2 * len(block.constant) // (block.size**2 + block.size))
        elif block.kind == "exponential":
            cones += [clarabel.ExponentialConeT()] * (len(block.constant) // 3)
        elif block.size:
            cones.append((clarabel.ZeroConeT if block.kind == "zero" else clarabel.NonnegativeConeT)(block.size))
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.chordal_decomposition_enable = False
    settings.max_threads = 1
    settings.max_iter = 100
    if all(block.size < 5 for block in blocks if block.kind == "semidefinite"):
        settings.direct_solve_method = "qdldl"  # the factors are too sparse for the supernodal default to pay
    settings.iterative_refinement_enable = tolerance < 1e-5
    settings.tol_feas = tolerance / 10
    settings.tol_gap_abs = settings.tol_gap_rel = tolerance
    A = -sp.vstack([block.matrix for block in blocks]).tocsc()
    b = np.concatenate([block.constant for block in blocks])
    data = sp.triu(P, format="csc"), q, A, b, cones
    result = _solved(data, settings)
    if str(result.status) == "InsufficientProgress" and any(block.kind == "exponential" for block in blocks):
        settings.max_step_fraction = 0.9  # a long step can jam it at the edge of such a cone, by chance
        result = _solved(data, settings)
    if "Infeasible" in str(result.status):  # x is then a certificate, and no point of the program
        raise NumericalError(f"Clarabel ended with status {result.status}")
    ends = np.cumsum([len(block.constant) for block in blocks])
    return ConicOptimum(np.array(result.x), np.split(np.array(result.z), ends[:-1]))


def _solved(data: tuple[Any, ...], settings: Any) -> Any:
    try:
        program = clarabel.DefaultSolver(*data, settings)
        program.set_termination_callback(lambda _: time_is_up())
        return program.solve()
    except BaseException as error:  # a Rust panic is not an Exception
        if type(error).__name__ != "PanicException":
            raise
        raise NumericalError(f"Clarabel panicked: {error}") from None
