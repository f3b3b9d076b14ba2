"""A run's state as the roles of a commit, and back. The names in quotes are the stored format: see docs/store.md."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.check.lemmas.blocks import factor
from pwse_refine.methods.registry import METHODS, new_state
from pwse_refine.prepare.bounds import GraphResults
from pwse_refine.prepare.step_choice import reduction_for
from pwse_refine.problem.claim import claim_text
from pwse_refine.problem.problem import Problem, stored_problem
from pwse_refine.run.store import graph_schema, schema
from pwse_refine.run.store.checkpoints import checkpoint_sources, restore_checkpoints
from pwse_refine.run.store.formats_1_and_2 import as_format_3
from pwse_refine.run.store.reader import Commit
from pwse_refine.search.block import BlockState
from pwse_refine.search.method import Method
from pwse_refine.search.options import Options
from pwse_refine.search.records import Record, Source, Stored, sources_of, under
from pwse_refine.search.state import State


def summary(state: State) -> dict[str, Any]:
    """The state apart from its arrays, as plain JSON."""
    sets = {method.name: state.sets.get(method.name) for method in state.methods}
    options = asdict(state.options)
    table = {
        "name": state.problem.name,
        "seeded": state.seeded,
        "rounds": state.rounds,
        "upper_bound": state.upper_bound,
        "maximal": state.maximal,
        "claim": claim_text(state.problem.table),
        "volume_is": state.volume_is or None,
        "sets": {kind: kept and described(kept) for kind, kept in sets.items()},
        "notes": state.notes,
        "options": {name: list(option) if isinstance(option, tuple) else option for name, option in options.items()},
    }
    for method in state.methods:
        table |= method.storage.summary(state)
    return table


def described(kept: VerifiedSet) -> dict[str, Any]:
    error = {} if kept.volume_error is None else {"volume_error": kept.volume_error}
    return {"volume": kept.volume, "pieces": kept.pieces, "proved": bool(kept.proved), **error}


def block_summary(block: BlockState, methods: Sequence[Method]) -> dict[str, Any]:
    table: dict[str, Any] = {
        "copies": [states.tolist() for states in block.copies],
        "steps": sorted(block.steps),
        "upper_bound": block.upper_bound,
        "maximal": block.maximal,
        "notes": dict(block.notes),
    }
    for method in methods:
        table |= method.storage.values(block)
    return table


def sources(state: State) -> dict[str, Source]:
    """By role."""
    by_role = sources_of("set/", state.sets, schema.set_record)
    if not state.is_split:
        return by_role | _block_sources(state.blocks[0], state.methods)
    for index, block in enumerate(state.blocks):
        by_role |= {f"block{index}/{role}": source for role, source in _block_sources(block, state.methods).items()}
    for method in state.methods:
        by_role |= method.storage.sources_of_split_run(state)
    return by_role


def _block_sources(block: BlockState, methods: Sequence[Method]) -> dict[str, Source]:
    by_role = (
        sources_of("own/", block.sets, schema.set_record)
        | sources_of("pending/", block.pending, schema.set_record)
        | sources_of("", {"kernel": block.outline}, schema.outline_record)
        | sources_of("", {"reduction": block.reduction}, schema.reduction_record)
        | sources_of("", {"centre": block.centred}, schema.centre_record)
        | sources_of("", {"first_bound": block.first_bound}, schema.bound_record)
        | _graph_sources(block.graph)
    )
    for method in methods:
        by_role |= method.storage.sources(block)
    return by_role | checkpoint_sources(block, methods)


def _graph_sources(results: GraphResults | None) -> dict[str, Source]:
    if results is None:
        return {}
    bounds = {"first_bound": results.first_bound, "final_bound": results.final_bound}
    centre = sources_of("graph/", {"centre": results.centred}, graph_schema.centre_record)
    return centre | sources_of("graph/", bounds, graph_schema.bound_record)


def _graph_of(records: Mapping[str, Record]) -> GraphResults | None:
    if "centre" not in records:
        return None
    bounds = {name: graph_schema.bound_of(record) for name, record in records.items() if name != "centre"}
    return GraphResults(graph_schema.centre_of(records["centre"]), **bounds)


def state_of(commit: Commit, resuming: Callable[[str], None] | None = None) -> State:
    """The checkpoints are read only for a run that goes on. `resuming` then takes the warnings."""
    problem = stored_problem(commit.problem)
    options = Options(**commit.state["options"])
    if commit.format < 3:  # format 4 only adds keys to the problem
        commit = as_format_3(commit, problem.n)
    if not commit.blocks:
        return new_state(problem, options)
    blocks = [_block_of(commit, index, problem, options, resuming) for index in range(len(commit.blocks))]
    state = State(problem, options, METHODS, blocks, _sets(commit.records, "set/"))
    if state.is_split:
        for method in METHODS:
            method.storage.restore_split_run(state, _stored(commit, "", commit.state))
        are_current = all(kept.covers(block.problem) for block in blocks for kept in block.sets.values())
        if are_current and any(role.startswith("set/") for role in commit.lost):
            state.gather()
    return state


def _stored(commit: Commit, prefix: str, values: Mapping[str, Any]) -> Stored:
    lost = frozenset(role.removeprefix(prefix) for role in commit.lost if role.startswith(prefix))
    return Stored(under(commit.records, prefix), lost, values, commit.state["rounds"])


def _block_of(
    commit: Commit, index: int, problem: Problem, options: Options, resuming: Callable[[str], None] | None
) -> BlockState:
    values = commit.blocks[index]
    copies = [np.array(states) for states in values["copies"]]
    is_whole = values["copies"] == [list(range(problem.n))]
    stored = _stored(commit, "" if is_whole else f"block{index}/", values)
    records = stored.records
    block = BlockState(
        problem if is_whole else factor(problem, copies[0]),
        copies,
        sets=_sets(records, "own/"),
        pending=_sets(records, "pending/"),
        upper_bound=values["upper_bound"],
        outline=dict(records["kernel"].arrays) if "kernel" in records else {},
        maximal=values["maximal"],
        notes=dict(values["notes"]),
        centred=schema.centre_of(records["centre"]) if "centre" in records else None,
        first_bound=schema.bound_of(records["first_bound"]) if "first_bound" in records else None,
        graph=_graph_of(under(records, "graph/")),
        steps=set(values["steps"]),
    )
    if "reduction" in records:
        block.reduction = schema.reduction_of(records["reduction"], block.problem)
    elif "reduction" in stored.lost:
        block.reduction = reduction_for(block.problem)
    if resuming is not None:
        restore_checkpoints(block, METHODS, records, resuming)
    for method in METHODS:
        _forget_lost_steps(block, method, stored.lost)
        method.storage.restore(block, stored, options)
    return block


def _forget_lost_steps(block: BlockState, method: Method, lost: frozenset[str]) -> None:
    """So that a resumed run finds their records again."""
    block.steps -= {step.name for step in method.steps(block.problem) if lost.intersection(step.makes)}
    if method.can_be_maximal and f"own/{method.name}" in lost:
        block.maximal = False


def _sets(records: Mapping[str, Record], prefix: str) -> dict[str, VerifiedSet]:
    return {kind: schema.set_of(record) for kind, record in under(records, prefix).items()}
