"""Sets that an earlier release stored pass today's verifier before a run builds on them, or a user gets them."""

from __future__ import annotations

from dataclasses import replace

from pwse_refine.certify.verdict import Verdict
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.certify.verifying import verify
from pwse_refine.methods.polytope.bound_steps import BOUND, FINAL_BOUND
from pwse_refine.methods.polytope.graph_steps import GRAPH_BOUND
from pwse_refine.prepare.diagnosis import at_rest, open_sides
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.relaxation import asks_for_more
from pwse_refine.search.block import BlockState
from pwse_refine.search.state import State


def reverified(problem: Problem, kept: VerifiedSet) -> VerifiedSet | Verdict:
    """The set, or the verdict against it. A record that covers this very problem is not proved again."""
    if kept.covers(problem):
        return kept
    verdict = verify(problem, kept.load(), strict=False)
    return replace(kept, proved=verdict.proved, problem=problem.fingerprint) if verdict else verdict


def adopted(state: State) -> State:
    """The state with every set proved by today's rules."""
    held = [(state.problem, kept) for kept in state.sets.values()]
    held += [(block.problem, kept) for block in state.blocks for kept in block.sets.values()]
    if all(kept.covers(problem) for problem, kept in held):
        return state
    checked = State(state.problem, state.options, state.methods, [_adopted_block(block) for block in state.blocks])
    checked.results = state.results
    checked.gather(with_pending=False)
    return checked


def _adopted_block(block: BlockState) -> BlockState:
    """One unsafe set discredits the bound and the partitions too, so the search then begins again."""
    for kind in {*block.checkpoints, *block.pending}:  # their results may hold sets too
        block.drop_checkpoint(kind)
    checked = {kind: reverified(block.problem, kept) for kind, kept in block.sets.items()}
    sets = {kind: kept for kind, kept in checked.items() if isinstance(kept, VerifiedSet)}
    if unsafe := sorted(set(checked) - set(sets)):
        note = f"The stored {' and '.join(unsafe)} set was unsafe, so the search began again."
        return BlockState(block.problem, block.copies, sets=sets, notes={"stored": [note]})
    block.sets = sets
    if asks_for_more(block.problem):  # earlier releases bounded the stricter problem, and not the stated one
        block.upper_bound = None
        block.maximal = False
        block.steps -= {BOUND.name, GRAPH_BOUND.name, FINAL_BOUND.name}
    elif _has_missed_a_ray(block):
        note = "An earlier release took the maximal set for bounded, so there is no upper bound. A new run finds more."
        block.upper_bound = None
        block.maximal = False
        block.notes = {"stored": [note]}
        block.steps.add(FINAL_BOUND.name)
    if not block.steps:
        block.notes = {}  # the steps run again, and say what holds today
    return block


def _has_missed_a_ray(block: BlockState) -> bool:
    """Whether the problem that was searched has an open side that no window closes."""
    if block.reduction is None or block.centred is None:
        return False
    return bool(open_sides(at_rest(block.reduction.problem))[1].any())
