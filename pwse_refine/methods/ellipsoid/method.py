"""The ellipsoid. It is always sought, since the other methods start from its centre and its coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.check.errors import Rejection
from pwse_refine.methods.ellipsoid.product import one_ellipsoid
from pwse_refine.methods.ellipsoid.steps import CENTRE, FIRST_ELLIPSOID, GRAPH_CENTRE
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.problem import Problem
from pwse_refine.search.method import Method
from pwse_refine.search.step import Step


class EllipsoidMethod(Method):
    name = "ellipsoid"
    place = 0
    filter_rank = 1
    style = {"edgecolor": "#007a58", "linestyle": "--"}

    def steps(self, problem: Problem) -> Sequence[Step]:
        return (FIRST_ELLIPSOID, CENTRE) if problem.is_plain else (GRAPH_CENTRE,)

    def product(self, problem: Problem, factors: Sequence[tuple[Array, VerifiedSet]]) -> VerifiedSet:
        if not problem.disturbance.varies and all(kept.whole for _, kept in factors):
            with suppress(Rejection):
                return one_ellipsoid(problem, factors)
        return super().product(problem, factors)
