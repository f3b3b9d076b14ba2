"""Sets that an earlier release stored pass today's verifier before a run builds on them, or a user gets them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pwse_refine.certify.verdict import Verdict
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.certify.verifier import verify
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
    """One unsafe set discredits the bound and the partitions too, so the search then begins again."""
    if all(kept.covers(state.problem) for kept in state.sets.values()):
        return state
    checked = {kind: reverified(state.problem, kept) for kind, kept in state.sets.items()}
    sets = {kind: kept for kind, kept in checked.items() if isinstance(kept, VerifiedSet)}
    part = state.parts[0]
    if len(sets) < len(checked):
        note = f"The stored {' and '.join(sorted(set(checked) - set(sets)))} set was unsafe, so the search began again."
        part = Part(state.problem, [np.arange(state.problem.n)], notes={"stored": [note]})
    else:
        part.notes = {}  # the steps run again, and say what holds today
    part.sets = dict(sets)
    return State(state.problem, state.options, [part], sets)
