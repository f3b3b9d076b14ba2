"""Linear programs that are solved many times with small changes."""

from __future__ import annotations

from contextlib import suppress
from operator import itemgetter
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from pwse_refine.check.errors import check_time
from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array

_Status = highspy.HighsModelStatus
_SETTLED = (_Status.kOptimal, _Status.kUnbounded, _Status.kInfeasible)


class LinearProgram:
    """`lower <= rows x <= upper` in free variables. Each solve starts from the last basis."""

    def __init__(self, rows: Any, upper: Array, lower: Array | None = None) -> None:
        self._width = int(rows.shape[1])
        self.work = 0  # pivots times variables: about 2e7 in a second, but the same on every machine
        self._highs: Any = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("threads", 1)  # the default is half the cores, in every worker
        self._highs.setOptionValue("presolve", "off")
        self._highs.setOptionValue("small_matrix_value", 1e-12)
        self._highs.setOptionValue("primal_feasibility_tolerance", 1e-9)
        self._highs.setOptionValue("dual_feasibility_tolerance", 1e-9)
        # On long horizons of unstable systems the simplex method can stall; a count ends that alike on every machine.
        self._highs.setOptionValue("simplex_iteration_limit", 2 * self._width + 1000)
        self._highs.setOptionValue("ipm_iteration_limit", 200)
        _accepted(self._highs.addVars(self._width, np.full(self._width, -np.inf), np.full(self._width, np.inf)))
        self.add(rows, upper, lower)

    def add(self, rows: Any, upper: Array, lower: Array | None = None) -> None:
        rows = sp.csr_matrix(rows)
        floor = np.full(len(upper), -np.inf) if lower is None else lower
        _accepted(self._highs.addRows(len(upper), floor, upper, rows.nnz, rows.indptr[:-1], rows.indices, rows.data))

    def bound_variables(self, lower: Array, upper: Array) -> None:
        """Bound the first `len(lower)` variables."""
        _accepted(self._highs.changeColsBounds(len(lower), np.arange(len(lower), dtype=np.int32), lower, upper))

    def maximum(self, cost: Array | None = None) -> float:
        """The largest `cost.x`: inf if unbounded, -inf if infeasible. A short cost covers the first variables."""
        check_time()
        if cost is not None:
            _accepted(self._highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), -cost))
        self._run()
        for presolve, solver in (("off", "simplex"), ("on", "ipm"), ("on", "simplex")):
            if self._highs.getModelStatus() in _SETTLED:
                break
            self._restart(presolve, solver)
        status = self._highs.getModelStatus()
        if status not in _SETTLED:
            raise NumericalError(f"a linear program ended with status {status.name[1:]}")
        if status == _Status.kOptimal:
            return -float(self._highs.getObjectiveValue())
        return np.inf if status == _Status.kUnbounded else -np.inf

    def _run(self) -> None:
        # HiGHS keeps one pool of threads for each calling thread, and refuses any solve that asks for another size.
        if self._highs.run() == highspy.HighsStatus.kError and self._highs.getModelStatus() == _Status.kNotset:
            self._highs.setOptionValue("threads", 0)  # the user has made the pool, so take it as it is
            self._highs.run()
            self._highs.setOptionValue("threads", 1)
        else:
            highspy.Highs.resetGlobalScheduler(False)  # leave the size free for the user's own solves
        info = self._highs.getInfo()
        self.work += (5 + max(0, info.simplex_iteration_count) + 100 * max(0, info.ipm_iteration_count)) * self._width

    def _restart(self, presolve: str, solver: str) -> None:
        self._highs.clearSolver()
        self._highs.setOptionValue("presolve", presolve)
        self._highs.setOptionValue("solver", solver)
        self._run()
        self._highs.setOptionValue("presolve", "off")
        self._highs.setOptionValue("solver", "simplex")

    @property
    def point(self) -> Array:
        return np.array(self._highs.getSolution().col_value)

    @property
    def multipliers(self) -> Array:
        """How fast the maximum grows with each row's bound."""
        return -np.array(self._highs.getSolution().row_dual)

    def extent(self, count: int) -> tuple[Array, Array]:
        """The least and the greatest value of each of the first `count` variables."""
        axes = np.eye(count)
        return np.array([-self.maximum(-axis) for axis in axes]), np.array([self.maximum(axis) for axis in axes])


def _accepted(status: Any) -> None:
    """HiGHS drops a whole batch for one entry of 1e15, and would then solve what is left."""
    if status == highspy.HighsStatus.kError:
        raise NumericalError("a linear program has a number that is too large, or not a number")


def sharp_multipliers(program: LinearProgram, rows: Array, cost: Array) -> Array:
    """Nonnegative multipliers of the program's rows that give a cost of size one. Zeros, if it has no maximum.

    A warm start can leave a residual of 1e-8. Least squares mends the drift, and a larger cost the dual tolerance.
    """
    if not np.isfinite(program.maximum(cost)):
        return np.zeros(len(rows))
    mended = _mended(program.multipliers, rows, cost)
    with suppress(NumericalError):
        if mended[0] > 1e-11 and np.isfinite(program.maximum(1e4 * cost)):
            mended = min(mended, _mended(program.multipliers / 1e4, rows, cost), key=itemgetter(0))
    return mended[1]


def _mended(multipliers: Array, rows: Array, cost: Array) -> tuple[float, Array]:
    """The size of the residual that is left, and the multipliers."""
    multipliers, used = multipliers.clip(0), np.flatnonzero(multipliers > 0)
    residual = cost - multipliers[used] @ rows[used]
    if (left := np.abs(residual).sum()) > 1e-12:
        better = (multipliers[used] + np.linalg.lstsq(rows[used].T, residual)[0]).clip(0)
        if (less := np.abs(cost - better @ rows[used]).sum()) < left:
            left = less
            multipliers[used] = better
    return float(left), multipliers


def deepest_point(H: Array, h: Array, cap: float = 1e6) -> tuple[Array, float]:
    """The Chebyshev centre of `{Hx <= h}` and its radius, which is negative if there is no point."""
    n = H.shape[1]
    last = np.eye(n + 1)[n]
    program = LinearProgram(np.vstack([np.c_[H, np.linalg.norm(H, axis=1)], last]), np.r_[h, cap])
    if not np.isfinite(radius := program.maximum(last)):
        return np.zeros(n), -np.inf
    return program.point[:n], radius
