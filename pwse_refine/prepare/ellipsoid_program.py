"""The largest invariant ellipsoid of a plain problem: the graph's program, with one node."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.numerics.arrays import Array
from pwse_refine.prepare.graph.ellipsoid_program import Goal, solve_ellipsoids
from pwse_refine.prepare.graph.share import ShareSearch, with_best_share
from pwse_refine.prepare.graph_model import GraphModel
from pwse_refine.problem.model import Model

_MANY_STATES = 7  # from here on an SDP is dear
_COARSE_SEARCH = ShareSearch((2.0, 1.0, 0.5, 0.25))
_FINE_SEARCH = ShareSearch((*_COARSE_SEARCH.steps, 0.12))


@dataclass(frozen=True, eq=False)
class EllipsoidSolution:
    """`model` is seen from the ellipsoid's centre, and `gains[k]` keeps the ellipsoid invariant in mode k."""

    model: Model
    Q: Array
    gains: Array


def solve_ellipsoid(
    model: Model, rate: float = 1.0, weight: Array | None = None, solver: str = "clarabel", share: float = 0.0
) -> EllipsoidSolution:
    """Maximise `log det Q`, or `trace(weight Q)`, with the ellipsoid contracting by `rate` in a step."""
    goal = Goal(rate, share, weight=weight, solver=solver)
    ellipsoids = solve_ellipsoids(GraphModel.of_one_node(model), goal)
    return EllipsoidSolution(model, ellipsoids.shapes[0], ellipsoids.gains)


def share_searches(n: int) -> tuple[ShareSearch, ...]:
    """For the first passes of the whitening."""
    return (_FINE_SEARCH, _FINE_SEARCH) if n < _MANY_STATES else (_COARSE_SEARCH,)


def largest_width(model: Model) -> float:
    """The geometric mean of the half-axes of the largest ellipsoid, with the best share for the disturbance."""
    search = share_searches(model.n)[0]
    return float(np.exp(with_best_share(GraphModel.of_one_node(model), Goal(), search).log_size))
