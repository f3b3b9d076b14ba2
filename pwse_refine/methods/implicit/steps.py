"""The implicit set, for a plant with one mode."""

from __future__ import annotations

from pwse_refine.methods.implicit.search import implicit_set
from pwse_refine.prepare.reduction.restoring import restored
from pwse_refine.search.step import Found, Known, Step


def _implicit(known: Known) -> Found:
    reduction, centre, first = known.bounded()
    if not (centre.resting and centre.margin):
        return Found()
    found = implicit_set(reduction.problem, centre, first.rows, known.options.steps)
    return Found({"implicit": restored(reduction, found)})


IMPLICIT = Step(
    "implicit",
    "finding the implicit set",
    _implicit,
    lambda block: len(block.problem.modes) == 1,
    order=3,
    kind="implicit",
)
