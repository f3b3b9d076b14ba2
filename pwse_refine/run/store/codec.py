"""A run's state as the roles of a commit, and back. The names in quotes are the stored format: see docs/store.md."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import asdict, fields
from functools import partial
from typing import Any

import numpy as np

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.kinds import sought_kinds
from pwse_refine.methods.piecewise.refinement.fitting import Outcome
from pwse_refine.methods.piecewise.results import CANDIDATE, ROUND, Tally
from pwse_refine.numerics.arrays import Array
from pwse_refine.prepare.step_choice import reduction_for
from pwse_refine.problem.blocks import factor
from pwse_refine.problem.claim import claim_text
from pwse_refine.problem.problem import Problem, stored_problem
from pwse_refine.run.store import graph_schema, schema
from pwse_refine.run.store.checkpoints import checkpoint_sources, restore_checkpoints
from pwse_refine.run.store.formats_1_and_2 import as_format_3
from pwse_refine.run.store.mending import mend
from pwse_refine.run.store.reader import Commit
from pwse_refine.search.block import BlockState
from pwse_refine.search.graph_results import GraphResults
from pwse_refine.search.options import Options
from pwse_refine.search.records import Record, Source, under
from pwse_refine.search.state import State

PAGE = 2048  # rows; only a table's last page is written again
_LOST_CANDIDATE = np.array((-1, 0, Outcome.GIVEN_UP, -1, 0, 0, 0.0, np.nan), CANDIDATE)
_LOST_ROUND = np.zeros((), ROUND)


def summary(state: State) -> dict[str, Any]:
    """The state apart from its arrays, as plain JSON."""
    kinds = [kind.name for kind in sought_kinds()]
    return {
        "name": state.problem.name,
        "seeded": state.seeded,
        "rounds": state.rounds,
        "candidates": sum(len(block.fans.candidates) for block in state.blocks),
        "upper_bound": state.upper_bound,
        "maximal": state.maximal,
        "claim": claim_text(state.problem.table),
        "volume_is": state.volume_is or None,
        "sets": {kind: described(state.sets[kind]) if kind in state.sets else None for kind in kinds},
        "rules": _rules(state.tallies),
        "notes": state.notes,
        "options": {name: list(own) if isinstance(own, tuple) else own for name, own in asdict(state.options).items()},
        "idle_rounds": min(block.fans.idle_rounds for block in state.blocks),
    }


def described(kept: VerifiedSet) -> dict[str, Any]:
    error = {} if kept.volume_error is None else {"volume_error": kept.volume_error}
    return {"volume": kept.volume, "pieces": kept.pieces, "proved": bool(kept.proved), **error}


def block_summary(block: BlockState) -> dict[str, Any]:
    return {
        "copies": [states.tolist() for states in block.copies],
        "steps": sorted(block.steps),
        "upper_bound": block.upper_bound,
        "maximal": block.maximal,
        "notes": dict(block.notes),
        "rules": _rules(block.fans.tallies),
        "idle_rounds": block.fans.idle_rounds,
        "close_enough": block.fans.close_enough,
    }


def _rules(tallies: Mapping[str, Tally]) -> list[dict[str, Any]]:
    return [{"name": name, **asdict(tally)} for name, tally in tallies.items()]


def sources(state: State) -> dict[str, Source]:
    """By role."""
    found = _each("set/", state.sets, schema.set_record)
    if not state.is_split:
        return found | _block_sources(state.blocks[0])
    for index, block in enumerate(state.blocks):
        found |= {f"block{index}/{role}": source for role, source in _block_sources(block).items()}
    return found | _pages("history", state.history, "round")


def _block_sources(block: BlockState) -> dict[str, Source]:
    fans = block.fans
    return (
        _each("own/", block.sets, schema.set_record)
        | _each("pending/", block.pending, schema.set_record)
        | _each("", {"kernel": block.outline}, schema.outline_record)
        | _each("", {"reduction": block.reduction}, schema.reduction_record)
        | _each("", {"centre": block.centred}, schema.centre_record)
        | _each("", {"first_bound": block.first_bound}, schema.bound_record)
        | _each("", {"setting": fans.fan_problem}, schema.fan_problem_record)
        | _each("", {"hull": block.hull}, schema.hull_record)
        | _each("start/", dict(enumerate(fans.starts)), schema.fan_record)
        | _each("member/", dict(enumerate(fans.members)), schema.member_record)
        | _each("round/", {f"{number:06d}": own for number, own in fans.leaders.items()}, schema.member_record)
        | _pages("candidates", fans.candidates, "candidate")
        | _pages("history", fans.history, "round")
        | _graph_sources(block.graph)
        | checkpoint_sources(block)
    )


def _graph_sources(results: GraphResults | None) -> dict[str, Source]:
    if results is None:
        return {}
    bounds = {"first_bound": results.first_bound, "final_bound": results.final_bound}
    centre = _each("graph/", {"centre": results.centred}, graph_schema.centre_record)
    return centre | _each("graph/", bounds, graph_schema.bound_record)


def _graph_of(records: Mapping[str, Record]) -> GraphResults | None:
    if "centre" not in records:
        return None
    bounds = {name: graph_schema.bound_of(record) for name, record in records.items() if name != "centre"}
    return GraphResults(graph_schema.centre_of(records["centre"]), **bounds)


def _each(prefix: str, results: Mapping[Any, Any], record: Callable[[Any], Record]) -> dict[str, Source]:
    return {f"{prefix}{name}": (result, partial(record, result)) for name, result in results.items() if result}


def _pages(name: str, table: Array, row_name: str) -> dict[str, Source]:
    pages = [table[start : start + PAGE] for start in range(0, len(table), PAGE)]
    return {
        f"{name}/{number:06d}": (name.encode() + page.tobytes(), partial(schema.table_record, page, row_name))
        for number, page in enumerate(pages)
    }


def state_of(commit: Commit, resuming: Callable[[str], None] | None = None) -> State:
    """The checkpoints are read only for a run that goes on. `resuming` then takes the warnings."""
    problem = stored_problem(commit.problem)
    options = Options(**commit.state["options"])
    if commit.format < 3:  # format 4 only adds keys to the problem
        commit = as_format_3(commit, problem.n)
    if not commit.blocks:
        return State.new(problem, options)
    blocks = [_block_of(commit, index, problem, options, resuming) for index in range(len(commit.blocks))]
    state = State(problem, options, blocks, _sets(commit.records, "set/"))
    if state.is_split:
        state.stored_history = _table(commit, "history", _LOST_ROUND, 0)
        are_current = all(kept.covers(block.problem) for block in blocks for kept in block.sets.values())
        if are_current and any(role.startswith("set/") for role in commit.lost):
            state.gather()
    return state


def _block_of(
    commit: Commit, index: int, problem: Problem, options: Options, resuming: Callable[[str], None] | None
) -> BlockState:
    values = commit.blocks[index]
    copies = [np.array(states) for states in values["copies"]]
    is_whole = values["copies"] == [list(range(problem.n))]
    prefix = "" if is_whole else f"block{index}/"
    records = under(commit.records, prefix)
    lost = {role.removeprefix(prefix) for role in commit.lost if role.startswith(prefix)}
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
        hull=schema.hull_of(records["hull"]) if "hull" in records else None,
        graph=_graph_of(under(records, "graph/")),
        steps=set(values["steps"]),
    )
    if "reduction" in records:
        block.reduction = schema.reduction_of(records["reduction"], block.problem)
    elif "reduction" in lost:
        block.reduction = reduction_for(block.problem)
    fans = block.fans
    if "setting" in records and block.reduction:
        fans.fan_problem = schema.fan_problem_of(records["setting"], block.reduction.problem, options.solver)
    fans.starts = tuple(map(schema.fan_of, under(records, "start/").values()))
    fans.members = [schema.member_of(record) for record in under(records, "member/").values()]
    fans.leaders = {int(number): schema.member_of(record) for number, record in under(records, "round/").items()}
    fans.tallies = {rule["name"]: Tally(**{f.name: rule[f.name] for f in fields(Tally)}) for rule in values["rules"]}
    tried = sum(tally.tried for tally in fans.tallies.values())
    fans.candidates = _table(commit, prefix + "candidates", _LOST_CANDIDATE, tried)
    fans.history = _table(commit, prefix + "history", _LOST_ROUND, commit.state["rounds"] + 1)
    fans.idle_rounds = values["idle_rounds"]
    fans.close_enough = values["close_enough"]
    if resuming is not None:
        restore_checkpoints(block, records, resuming)
    return mend(block, lost, options)


def _sets(records: Mapping[str, Record], prefix: str) -> dict[str, VerifiedSet]:
    return {kind: schema.set_of(record) for kind, record in under(records, prefix).items()}


def _table(commit: Commit, name: str, blank: Array, rows: int) -> Array:
    """A damaged page becomes blank rows, so that the others keep their numbers. `rows` is used if it was the last."""
    pages: list[Array] = []
    for role in sorted(role for role in (*commit.records, *commit.lost) if role.startswith(f"{name}/")):
        if role in commit.lost:
            pages.append(np.full(np.clip(rows - PAGE * len(pages), 0, PAGE), blank))
            continue
        columns = commit.records[role].arrays
        pages.append(np.zeros(len(columns["volume"]), blank.dtype))
        for column in blank.dtype.names or ():
            pages[-1][column] = columns[column]
    return np.concatenate(pages) if pages else np.zeros(0, blank.dtype)
