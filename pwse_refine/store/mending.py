"""Make a part consistent again after some of its records were lost, so that a resumed run finds them anew."""

from __future__ import annotations

from pwse_refine.options import Options
from pwse_refine.refinement.preparation import setting_of
from pwse_refine.refinement.stages import Solving, Terms
from pwse_refine.search import steps
from pwse_refine.search.part import Lane, Part

_MADE_BY = {
    "work/centred": {steps.CENTRE},
    "work/first_bound": {steps.BOUND},
    "own/ellipsoid": {steps.FIRST, steps.CENTRE},
    "own/polytope": {steps.CENTRE, steps.BOUND, steps.POLYTOPE, steps.FINAL_BOUND},
    "own/implicit": {steps.IMPLICIT},
}


def mend(part: Part, lost: set[str], options: Options) -> Part:
    """`lost` holds the roles of the part's damaged records."""
    for role in lost & _MADE_BY.keys():
        part.steps -= _MADE_BY[role]
    if "own/polytope" in lost:
        part.maximal = False
    if "setting" in lost:
        if not (part.reduction and part.centred and part.first_bound):  # the partitions have no coordinates left
            return Part(part.problem, part.copies, sets=part.sets, upper_bound=part.upper_bound, outline=part.outline)
        part.setting = setting_of(part.reduction.problem, part.centred, part.first_bound.rows, options)
    if any(role.startswith("member/") for role in lost) and not part.members:
        part.lanes, part.ended = [], 0  # the search then seeds again
    if "own/piecewise" in lost and part.members:
        _prove_again(part, options)
    return part


def _prove_again(part: Part, options: Options) -> None:
    """The best partition gives the piecewise set once more. It is no member until then, so it has no rival."""
    best = part.members[0].solved
    terms = Terms(options.pieces, 0.0, 0.0, 0.0)
    part.members, part.ended = [], 0
    part.lanes = [Lane(part.slices, "seed-given", -1, 0.0, Solving.of(best), terms)]
    part.slices += 1
