"""The search for witnesses, for each kind of set. Products, sets with lines and sets on a graph go by their parts."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pwse_refine.certify.ellipsoid import prove_ellipsoid
from pwse_refine.certify.hull import prove_hull
from pwse_refine.certify.implicit import prove_implicit
from pwse_refine.certify.piecewise import prove_piecewise
from pwse_refine.certify.polytope import prove_polytope
from pwse_refine.certify.routes import ProofTask
from pwse_refine.certify.series import prove_series
from pwse_refine.check.errors import Rejection
from pwse_refine.check.lemmas.steps import resting_rows
from pwse_refine.numerics.exact import nearest_point
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.hull import Hull
from pwse_refine.sets.implicit import ImplicitSet
from pwse_refine.sets.kinds import known_kind_of
from pwse_refine.sets.piecewise import PiecewiseSemiEllipsoid
from pwse_refine.sets.polytope import Polytope
from pwse_refine.sets.series import SeriesSet
from pwse_refine.sets.summed import SummedSet

# Each completes the task's proof, or raises a `Rejection`.
_PROVERS: dict[type[ConvexSet], Callable[[ProofTask], None]] = {
    Ellipsoid: prove_ellipsoid,
    Polytope: prove_polytope,
    PiecewiseSemiEllipsoid: prove_piecewise,
    SummedSet: prove_piecewise,
    ImplicitSet: prove_implicit,
    Hull: prove_hull,
    SeriesSet: prove_series,
}


def prove(task: ProofTask) -> None:
    _PROVERS[known_kind_of(task.safe).set_class](task)


def with_contraction_as_invariance(task: ProofTask) -> ProofTask:
    problem = task.problem
    if not problem.contraction:
        return task
    inputs = []
    for group in problem.groups if problem.contracts_inside else ():
        inputs.append(nearest_point(np.zeros(problem.m), *resting_rows(task.goal, group)))
        if inputs[-1] is None:
            reason = "no input holds the centre still, so the gauge does not contract there"
            raise Rejection("equilibrium", reason, state=task.safe.center, final=True, modes=group)
    return task.after("contraction", resting_inputs=np.array(inputs))
