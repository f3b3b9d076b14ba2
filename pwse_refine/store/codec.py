"""A run's state as records, and back. The names here are the stored format: see docs/store.md."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import asdict, fields
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.options import Options
from pwse_refine.reduction.reduced import Reduction
from pwse_refine.refinement.drafting import Move
from pwse_refine.refinement.edits import Edit, EditableFan
from pwse_refine.refinement.fitting import Outcome, Solved
from pwse_refine.sdp.duals import Duals
from pwse_refine.sdp.setting import Setting
from pwse_refine.search.packing import packed, unpacked
from pwse_refine.search.part import CANDIDATE, ROUND, Member, Part, Tally
from pwse_refine.search.state import SET_KINDS, State
from pwse_refine.store.mending import mend
from pwse_refine.store.reader import Commit
from pwse_refine.store.records import Record
from pwse_refine.systems.blocks import factor
from pwse_refine.systems.model import Model
from pwse_refine.systems.problem import Problem, stored_problem

PAGE = 2048  # rows; only a table's last page is written again
_MODEL = ("A", "B", "drift", "F", "f", "G", "g", "center", "W", "trim", "input_scale")
_COUNTS = ("upper_bound", "maximal", "slices", "ended", "idle_rounds", "close_enough")
_WORKING = ("reduction", "centred", "first_bound", "starts")  # in the order in which they are made
_LOST_CANDIDATE = np.array((-1, 0, Outcome.GIVEN_UP, -1, 0, 0, 0.0, np.nan), CANDIDATE)

# What a record was made from, and how to make it. While the source stays the same, the record is not written again.
Source = tuple[object, Callable[[], Record]]


def summary(state: State) -> dict[str, Any]:
    """The state apart from its arrays, as plain JSON."""
    return {
        "name": state.problem.name,
        "seeded": state.seeded,
        "rounds": state.rounds,
        "candidates": sum(len(part.candidates) for part in state.parts),
        "upper_bound": state.upper_bound,
        "maximal": state.maximal,
        "volume_is": state.volume_is or None,
        "sets": {kind: described(state.sets[kind]) if kind in state.sets else None for kind in SET_KINDS},
        "rules": _rules(state.tallies),
        "notes": state.notes,
        "options": asdict(state.options) | {"rules": list(state.options.rules)},
        "idle_rounds": min(part.idle_rounds for part in state.parts),
    }


def described(kept: VerifiedSet) -> dict[str, Any]:
    error = {} if kept.volume_error is None else {"volume_error": kept.volume_error}
    return {"volume": kept.volume, "pieces": kept.pieces, "proved": bool(kept.proved), **error}


def blocks(state: State) -> list[dict[str, Any]]:
    """The same for each part."""
    return [
        {name: getattr(part, name) for name in _COUNTS}
        | {"copies": [states.tolist() for states in part.copies], "steps": sorted(part.steps)}
        | {"notes": dict(part.notes), "rules": _rules(part.tallies)}
        for part in state.parts
    ]


def sources(state: State) -> dict[str, Source]:
    """By role."""
    found: dict[str, Source] = {f"set/{kind}": (kept, partial(_set_record, kept)) for kind, kept in state.sets.items()}
    if not state.is_split:
        return found | _part_sources(state.parts[0], "")
    for index, part in enumerate(state.parts):
        found |= _part_sources(part, f"block{index}/")
    return found | _pages("history", state.history)


def _part_sources(part: Part, prefix: str) -> dict[str, Source]:
    found: dict[str, Source] = {f"own/{kind}": (kept, partial(_set_record, kept)) for kind, kept in part.sets.items()}
    if part.outline:
        found["kernel"] = part.outline, partial(Record, part.outline)
    if part.setting is not None:
        found["setting"] = part.setting, partial(_setting_record, part.setting)
    members = {f"member/{rank}": member for rank, member in enumerate(part.members)}
    members |= {f"round/{number:06d}": member for number, member in part.leaders.items()}
    found |= {role: (member, partial(_member_record, member)) for role, member in members.items()}
    if part.moves:
        found["moves"] = part.moves, partial(_moves_record, part.moves)
    working = {f"work/{name}": getattr(part, name) for name in _WORKING if getattr(part, name)}
    working |= {f"lane/{lane.number:012d}": lane for lane in part.lanes}
    found |= {role: (data, partial(_working_record, data)) for role, data in working.items()}
    found |= _pages("candidates", part.candidates) | _pages("history", part.history)
    return {prefix + role: source for role, source in found.items()}


def _pages(name: str, table: Array) -> dict[str, Source]:
    pages = [table[start : start + PAGE] for start in range(0, len(table), PAGE)]
    return {
        f"{name}/{k:06d}": (name.encode() + page.tobytes(), partial(_page_record, page)) for k, page in enumerate(pages)
    }


def state_of(commit: Commit) -> State:
    problem, values = stored_problem(commit.problem), commit.state
    options, records = Options(**values["options"]), commit.records
    sets = _sets(records, "set/")
    if not commit.blocks and not sets:
        return State.new(problem, options)
    whole = [list(range(problem.n))]
    # Format 1 had one part, whose figures are the run's.
    listed = commit.blocks or [{**values, "copies": whole, "steps": [], "notes": {"stored": values["notes"]}}]
    parts = []
    for index, block in enumerate(listed):
        copies, prefix = [np.array(states) for states in block["copies"]], f"block{index}/" * (block["copies"] != whole)
        part = Part(factor(problem, copies[0]) if prefix else problem, copies, set(block["steps"]))
        vars(part).update({name: block[name] for name in _COUNTS if name in block}, notes=dict(block["notes"]))
        part.tallies = {rule["name"]: Tally(**{f.name: rule[f.name] for f in fields(Tally)}) for rule in block["rules"]}
        tried = sum(tally.tried for tally in part.tallies.values())
        part.candidates = _table(commit, prefix + "candidates", _LOST_CANDIDATE, tried)
        part.history = _table(commit, prefix + "history", np.zeros((), ROUND), values["rounds"] + 1)
        lost = {role.removeprefix(prefix) for role in commit.lost if role.startswith(prefix)}
        if "work/reduction" in lost:
            part.reduction = Reduction.of(part.problem)
        _fill(part, _under(records, prefix), options)
        if not commit.blocks:
            part.sets, part.reduction = dict(sets), Reduction.none(problem)
        parts.append(mend(part, lost, options))
    state = State(problem, options, parts, sets)
    if state.is_split:
        state.stored_history = _table(commit, "history", np.zeros((), ROUND), 0)
        if any(role.startswith("set/") for role in commit.lost) and _are_current(parts):
            state.gather(waiting=False)
    return state


def _are_current(parts: list[Part]) -> bool:
    return all(kept.covers(part.problem) for part in parts for kept in part.sets.values())


def _fill(part: Part, records: Mapping[str, Record], options: Options) -> None:
    def working(record: Record) -> Any:
        return unpacked(record.arrays, record.values["tree"], part.problem)

    vars(part).update({name: working(record) for name, record in _under(records, "work/").items()})
    part.lanes = sorted(map(working, _under(records, "lane/").values()), key=lambda lane: lane.turn)
    part.sets = _sets(records, "own/")
    part.members = [_member(record) for record in _under(records, "member/").values()]
    part.leaders = {int(number): _member(record) for number, record in _under(records, "round/").items()}
    if "kernel" in records:
        part.outline = dict(records["kernel"].arrays)
    if "setting" in records:
        part.setting = _setting(records["setting"], part.reduction.problem if part.reduction else part.problem, options)
    if "moves" in records:
        arrays = records["moves"].arrays
        edits = [
            Edit(int(kind), at, by) for kind, at, by in zip(*(arrays[k] for k in ("kind", "at", "by")), strict=True)
        ]
        part.moves = [tuple(edits[start:end]) for start, end in pairwise([0, *arrays["ends"].tolist()])]


def _under(records: Mapping[str, Record], prefix: str) -> dict[str, Record]:
    return {role.removeprefix(prefix): records[role] for role in sorted(records) if role.startswith(prefix)}


def _rules(tallies: Mapping[str, Tally]) -> list[dict[str, Any]]:
    return [{"name": name, **asdict(tally)} for name, tally in tallies.items()]


def _working_record(data: object) -> Record:
    arrays, tree = packed(data)
    return Record(arrays, {"tree": tree})


def _sets(records: Mapping[str, Record], prefix: str) -> dict[str, VerifiedSet]:
    return {
        kind: VerifiedSet(own.arrays["json"].tobytes(), **own.values) for kind, own in _under(records, prefix).items()
    }


def _set_record(kept: VerifiedSet) -> Record:
    values = {field.name: getattr(kept, field.name) for field in fields(kept) if field.name != "text"}
    return Record({"json": np.frombuffer(kept.text, np.uint8)}, values)


def _moves_record(moves: list[Move]) -> Record:
    edits = [edit for move in moves for edit in move]
    columns = {name: np.array([getattr(edit, name) for edit in edits]) for name in ("kind", "at", "by")}
    return Record(columns | {"ends": np.cumsum([len(move) for move in moves])})


def _page_record(page: Array) -> Record:
    return Record({name: page[name] for name in page.dtype.names or ()})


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


def _setting_record(setting: Setting) -> Record:
    arrays = {name: getattr(setting.model, name) for name in (*_MODEL, "pushes", "J")}
    arrays |= {
        name: own for name in ("kernel", "frame", "domain", "plus") if (own := getattr(setting, name)) is not None
    }
    values = {"states": setting.states, "symmetric": bool(setting.symmetric), "margin": setting.margin}
    return Record(arrays, values | {"measured": setting.model.measured})


def _setting(record: Record, problem: Problem, options: Options) -> Setting:
    arrays, values = record.arrays, record.values
    modes, n, _ = arrays["B"].shape
    pushes, J = arrays.get("pushes", np.zeros((modes, 1, 1, n))), arrays.get("J", np.zeros((len(arrays["G"]), n)))
    own = {name: arrays[name] for name in _MODEL}
    model = Model(mode_known=True, measured=values.get("measured", False), pushes=pushes, J=J, **own)
    shapes = arrays["kernel"], arrays["frame"], arrays.get("domain"), arrays.get("plus")
    return Setting(problem, model, values["symmetric"], values["margin"], options.solver, *shapes)


def _member_record(member: Member) -> Record:
    solved, partition = member.solved, member.solved.partition
    arrays = {"rays": partition.rays, "cells": partition.cells, "C": solved.C}
    arrays |= {"cut_directions": solved.cut_directions, "cut_modes": solved.cut_modes}
    arrays |= {f"dual_{f.name}": getattr(solved.duals, f.name) for f in fields(Duals)}
    return Record(
        arrays, {"candidate": member.candidate, "score": solved.score, "pieces": partition.pieces, "key": partition.key}
    )


def _member(record: Record) -> Member:
    arrays, values = record.arrays, record.values
    partition = EditableFan(arrays["rays"], arrays["cells"], values["pieces"])
    duals = Duals(**{f.name: arrays[f"dual_{f.name}"] for f in fields(Duals)})
    solved = Solved(partition, arrays["C"], values["score"], duals, arrays["cut_directions"], arrays["cut_modes"])
    return Member(values["candidate"], solved)
