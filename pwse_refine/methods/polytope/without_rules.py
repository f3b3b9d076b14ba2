"""One polytope for all nodes, for a plant whose equilibria lie on a limit. It is safe for the modes in any order."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import reduce
from operator import and_

import numpy as np

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.check.problem.limits import Limits
from pwse_refine.check.problem.statement import MOST_MODES
from pwse_refine.errors import NoSetError, NumericalError
from pwse_refine.methods.polytope.bound import first_bound
from pwse_refine.methods.polytope.by_hastening import by_hastening
from pwse_refine.prepare.centring import centred
from pwse_refine.problem.problem import Problem


def common_polytope(problem: Problem, facets: int) -> VerifiedSet | None:
    """It is verified for the problem without its graph."""
    if len(problem.modes) > MOST_MODES or problem.contraction:
        return None
    plain = _without_graph(problem)
    with suppress(NoSetError, NumericalError):
        centre = centred(plain, with_ellipsoid=False)
        if not centre.resting:
            maximal = first_bound(plain, centre, facets).maximal
            return maximal if maximal and maximal.proved else by_hastening(plain, centre, facets)
    return None


def _without_graph(problem: Problem) -> Problem:
    """The limits of every node hold everywhere."""
    state = _all_of([node.state for node in problem.at_nodes])
    inputs = _all_of([node.input for node in problem.at_nodes])
    joint = _all_of([node.joint for node in problem.at_nodes])
    system = replace(problem.system, state=state, input=inputs, joint=joint)
    return problem.at_nodes[0].derived(system, center=problem.center, mode_known=problem.mode_known)


def _all_of(by_node: list[Limits]) -> Limits:
    every = reduce(and_, by_node)
    return every[np.sort(np.unique(np.c_[every.H, every.h], axis=0, return_index=True)[1])]
