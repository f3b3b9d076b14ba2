"""Which steps a block still needs, and what their results do to it."""

from __future__ import annotations

from typing import NoReturn

import numpy as np

from pwse_refine.errors import NoSetError
from pwse_refine.kinds import loaded, sought_kinds
from pwse_refine.methods.ellipsoid.steps import CENTRE
from pwse_refine.methods.polytope.bound_steps import BOUND, FINAL_BOUND
from pwse_refine.methods.polytope.graph_steps import GRAPH_STEPS
from pwse_refine.methods.polytope.steps import POLYTOPE
from pwse_refine.methods.polytope.too_disturbed import explained
from pwse_refine.problem.problem import Problem
from pwse_refine.search.block import BlockState
from pwse_refine.search.options import Options
from pwse_refine.search.packing import as_stored
from pwse_refine.search.step import Found, Known, Step


def _explain(known: Known) -> NoReturn:
    error = NoSetError(
        "system: no invariant set with an interior was found, within the facets and pieces allowed; "
        f"the maximal set has a volume of at most {known.upper_bound or np.inf:.3g}, and may have no interior"
    )
    raise explained(known.problem, error, known.options.facets)


EXPLANATION = Step("explanation", "explaining why there is no set", _explain, is_essential=True)


def all_steps(problem: Problem) -> list[Step]:
    if not problem.is_plain:
        return GRAPH_STEPS
    finders = [loaded(kind.finder) for kind in sought_kinds()]
    steps = [CENTRE, BOUND, FINAL_BOUND, *(finder for finder in finders if isinstance(finder, Step))]
    return sorted(steps, key=lambda step: step.order)


def unfinished_steps(block: BlockState, options: Options) -> list[Step]:
    """Those that can still give a set or a bound, whether or not they can run yet."""
    if CENTRE.name in block.steps and block.centred is None:  # that step has given the whole answer
        return []
    sought = (step for step in all_steps(block.problem) if options.seeks(step.kind))
    return [step for step in sought if step.name not in block.steps and step.is_wanted(block)]


def ready_steps(block: BlockState, options: Options) -> list[Step]:
    """The most urgent first."""
    return [step for step in unfinished_steps(block, options) if step.is_ready(block)]


def take(block: BlockState, step: Step, found: Found) -> None:
    block.steps.add(step.name)
    block.notes[step.name] = found.notes
    if found.reduction is not None:
        block.reduction, block.centred = as_stored((found.reduction, found.centred), block.problem)
    if found.first_bound is not None and block.reduction is not None:
        block.first_bound, fan_problem = as_stored((found.first_bound, found.fan_problem), block.reduction.problem)
        block.fans.fan_problem = block.fans.fan_problem or fan_problem
    if found.graph is not None:
        block.graph = as_stored(found.graph)
    if found.upper_bound is not None and found.upper_bound < (block.upper_bound or np.inf):
        block.upper_bound = found.upper_bound
        block.outline = found.outline
    for kind, kept in found.sets.items():
        if kind == "polytope" and found.maximal and kept:
            block.sets[kind] = kept
            block.maximal = True
        elif kind != "polytope" or not block.maximal:
            block.offer(kind, kept)
    # A note that there is no such set is wrong if another step has found one.
    if "polytope" in block.sets and POLYTOPE.name in block.notes:
        block.notes[POLYTOPE.name] = []
    if step is CENTRE and "ellipsoid" in block.sets:
        block.notes[step.name] = [note for note in found.notes if not note.startswith("There is no ellipsoid")]
