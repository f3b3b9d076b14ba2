"""Sets that an earlier release stored pass today's verifier before a run builds on them, or a user gets them."""

from __future__ import annotations

from dataclasses import replace

from pwse_refine.certify.verdict import Verdict
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.certify.verifier import verify
from pwse_refine.refinement.stages import Judged
from pwse_refine.search.part import Part
from pwse_refine.search.state import State
from pwse_refine.systems.problem import Problem


def reverified(problem: Problem, kept: VerifiedSet) -> VerifiedSet | Verdict:
    """The set, or the verdict against it. A record that covers this very problem is not proved again."""
    if kept.covers(problem):
        return kept
    verdict = verify(problem, kept.load())
    return replace(kept, proved=verdict.proved, problem=problem.fingerprint) if verdict else verdict


def adopted(state: State) -> State:
    """The state with every set proved by today's rules."""
    held = [(state.problem, kept) for kept in state.sets.values()]
    held += [(part.problem, kept) for part in state.parts for kept in part.sets.values()]
    if all(kept.covers(problem) for problem, kept in held):
        return state
    found = State(state.problem, state.options, [_adopted_part(part) for part in state.parts])
    found.stored_history = state.stored_history
    found.gather(waiting=False)
    return found


def _adopted_part(part: Part) -> Part:
    """One unsafe set discredits the bound and the partitions too, so the search then begins again."""
    checked = {kind: reverified(part.problem, kept) for kind, kept in part.sets.items()}
    sets = {kind: kept for kind, kept in checked.items() if isinstance(kept, VerifiedSet)}
    if unsafe := sorted(set(checked) - set(sets)):
        note = f"The stored {' and '.join(unsafe)} set was unsafe, so the search began again."
        return Part(part.problem, part.copies, sets=sets, notes={"stored": [note]})
    part.sets = sets
    # A set that waits for its turn is proved again, by running its last slice once more.
    part.lanes = [replace(lane, result=None) if isinstance(lane.result, Judged) else lane for lane in part.lanes]
    if not part.steps:
        part.notes = {}  # the steps run again, and say what holds today
    return part
