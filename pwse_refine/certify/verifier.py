"""The one gate through which every set leaves."""

from __future__ import annotations

import numpy as np

from pwse_refine.certify.piecewise import prove_ellipsoid, prove_piecewise
from pwse_refine.certify.polytope import prove_polytope
from pwse_refine.certify.verdict import Rejection, Verdict
from pwse_refine.errors import InputError, NumericalError
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.piecewise import PiecewiseSemiEllipsoid
from pwse_refine.sets.polytope import Polytope
from pwse_refine.systems.problem import Problem


def verify(problem: Problem, safe: ConvexSet) -> Verdict:
    """Prove that the set is control invariant and within the limits, or say which property fails."""
    try:
        prove(problem, safe)
    except Rejection as rejection:
        return rejection.verdict
    return Verdict()


def prove(problem: Problem, safe: ConvexSet) -> None:
    """Return only if the set is proved. Otherwise raise a `Rejection`."""
    if not isinstance(safe, Polytope | Ellipsoid | PiecewiseSemiEllipsoid):
        raise InputError("safe: expected a set, such as load_set returns")
    if safe.n != problem.n:
        raise Rejection("dimension", f"the set has {safe.n} states, but the problem has {problem.n}")
    try:
        with np.errstate(over="raise", invalid="raise"):
            if isinstance(safe, Polytope):
                prove_polytope(problem, safe)
            elif isinstance(safe, Ellipsoid):
                prove_ellipsoid(problem, safe)
            else:
                prove_piecewise(problem, safe)
    except (NumericalError, FloatingPointError, np.linalg.LinAlgError) as error:
        raise Rejection("precision", f"the proof broke down: {error}") from None
