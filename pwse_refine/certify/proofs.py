"""The proof for each kind of set. Products, sets with lines and sets on a graph are proved by their parts."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pwse_refine.certify.ellipsoid import check_ellipsoid
from pwse_refine.certify.hull import check_hull
from pwse_refine.certify.implicit import check_implicit
from pwse_refine.certify.piecewise import check_piecewise
from pwse_refine.certify.polytope import check_polytope
from pwse_refine.certify.routes import Claim
from pwse_refine.certify.series import check_series
from pwse_refine.problem.problem import Problem
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.hull import Hull
from pwse_refine.sets.implicit import ImplicitSet
from pwse_refine.sets.kinds import known_kind_of
from pwse_refine.sets.piecewise import PiecewiseSemiEllipsoid
from pwse_refine.sets.polytope import Polytope
from pwse_refine.sets.series import SeriesSet
from pwse_refine.sets.summed import SummedSet

# It takes a set of its own class, and returns a bound on the excess. Where the claim fails it raises a `Rejection`.
Proof = Callable[[Problem, Any, Claim], float]

PROOFS: dict[type[ConvexSet], Proof] = {
    Ellipsoid: check_ellipsoid,
    Polytope: check_polytope,
    PiecewiseSemiEllipsoid: check_piecewise,
    SummedSet: check_piecewise,
    ImplicitSet: check_implicit,
    Hull: check_hull,
    SeriesSet: check_series,
}


def prove(problem: Problem, safe: ConvexSet, claim: Claim) -> float:
    return float(PROOFS[known_kind_of(safe).set_class](problem, safe, claim))
