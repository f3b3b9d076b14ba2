"""SDP solvers other than Clarabel, through cvxpy."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from pwse_refine.errors import InputError, NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.solvers.conic import Block, ConicOptimum, packed

# The verifier wants seven digits, which is more than a first-order method gives by default.
_SETTINGS: dict[str, dict[str, Any]] = {
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 50_000},
    "CLARABEL": {
        "chordal_decomposition_enable": False,
        "max_threads": 1,
        "tol_feas": 1e-10,
        "tol_gap_abs": 1e-10,
        "tol_gap_rel": 1e-10,
    },
}


def require_solver(name: str) -> None:
    """Raise an `InputError` unless the solver is installed, licensed, and able to solve an SDP."""
    if name == "clarabel":
        return
    import cvxpy as cp

    if name.upper() not in cp.installed_solvers():
        hint = "pip install mosek" if name == "mosek" else f"cvxpy has {', '.join(cp.installed_solvers()).lower()}"
        raise InputError(f"solver: {name!r:.40} is not installed; {hint}")
    X = cp.Variable((3, 3), symmetric=True)
    try:
        solve(cp.Problem(cp.Minimize(cp.trace(X)), [X >> np.eye(3)]), name)
    except NumericalError:
        raise InputError(f"solver: {name} cannot solve semidefinite programs") from None


def solve(program: Any, solver: str) -> None:
    """Solve a cvxpy problem. The solver is always named, since cvxpy would pick even an unlicensed MOSEK."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about accuracy, which is the verifier's to judge
            program.solve(solver=solver.upper(), **_SETTINGS.get(solver.upper(), {}))
    except Exception as error:  # each solver raises its own types
        if "licens" in str(error).lower():
            message = f"solver: {solver.upper()} found no valid licence; install one, or use the default, clarabel"
            raise InputError(message) from None
        if type(error).__module__.startswith("pwse_refine"):
            raise
        raise NumericalError(f"{solver} failed: {error}") from None
    if program.value is None or not np.isfinite(program.value):
        raise NumericalError(f"{solver} ended with status {program.status}")


def minimise_with_cvxpy(P: Any, q: Array, blocks: list[Block], solver: str) -> ConicOptimum:
    import cvxpy as cp

    x = cp.Variable(len(q))
    by_block = [_constraints(block, x) for block in blocks]
    constraints = [constraint for part in by_block for constraint in part]
    curvature = cp.quad_form(x, cp.psd_wrap(P + 1e-12 * sp.eye(len(q)))) / 2 if P.nnz else 0
    solve(cp.Problem(cp.Minimize(curvature + q @ x), constraints), solver)
    return ConicOptimum(
        np.asarray(x.value), [_duals(block, part) for block, part in zip(blocks, by_block, strict=True)]
    )


def _constraints(block: Block, x: Any) -> list[Any]:
    import cvxpy as cp

    if not len(block.constant):
        return []
    matrix = sp.csr_matrix(block.matrix)
    if block.kind == "semidefinite":
        d = block.size
        unpack = sp.csr_matrix(packed(np.eye(d * d).reshape(d * d, d, d)))
        parts = np.arange(len(block.constant)).reshape(-1, unpack.shape[1])
        entries = [(unpack @ matrix[part]) @ x + unpack @ block.constant[part] for part in parts]
        return [cp.reshape(part, (d, d), order="C") >> 0 for part in entries]
    rows = matrix @ x + block.constant
    if block.kind == "exponential":
        return [cp.constraints.ExpCone(rows[0::3], rows[1::3], rows[2::3])]
    return [rows == 0 if block.kind == "zero" else rows >= 0]


def _duals(block: Block, constraints: list[Any]) -> Array:
    """As Clarabel gives them: one for each row, such that `Px + q` is the sum of each `matrix' dual`."""
    values = [constraint.dual_value for constraint in constraints]
    if not values:
        return np.zeros(0)
    if block.kind == "semidefinite":
        return packed(np.reshape(values, (-1, block.size, block.size))).ravel()
    if block.kind == "exponential":  # cvxpy has an array for each of the three arguments
        return np.reshape(values, (3, -1)).T.ravel()
    return -np.ravel(values) if block.kind == "zero" else np.ravel(values)
