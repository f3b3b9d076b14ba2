"""The implicit set, for a plant with one mode."""

from __future__ import annotations

from collections.abc import Sequence

from pwse_refine.methods.implicit.search import implicit_set
from pwse_refine.prepare.reduction.restoring import restored
from pwse_refine.problem.problem import Problem
from pwse_refine.search.method import Method
from pwse_refine.search.state import State
from pwse_refine.search.step import Found, Known, Step


def _implicit(known: Known) -> Found:
    reduction, centre, first = known.bounded()
    if not (centre.resting and centre.margin):
        return Found()
    implicit = implicit_set(reduction.problem, centre, first.rows, known.options.steps)
    return Found({"implicit": restored(reduction, implicit)})


IMPLICIT = Step(
    "implicit",
    "finding the implicit set",
    _implicit,
    lambda block: len(block.problem.modes) == 1,
    order=3,
    kind="implicit",
    makes=("own/implicit",),
)


class ImplicitMethod(Method):
    name = "implicit"
    place = 3
    filter_rank = 2
    takes_many_corners = True
    style = {"edgecolor": "#a23b8f", "linestyle": "-.", "zorder": 3}

    def steps(self, problem: Problem) -> Sequence[Step]:
        return (IMPLICIT,) if problem.is_plain else ()

    def why_missing(self, state: State) -> str | None:
        return "Implicit sets are for problems with one mode." if len(state.problem.modes) > 1 else None
