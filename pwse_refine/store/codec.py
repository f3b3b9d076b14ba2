"""A run's state as records, and back. The names here are the stored format: see docs/store.md."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, fields
from functools import partial
from typing import Any

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.options import Options
from pwse_refine.refinement.drafting import Move
from pwse_refine.refinement.edits import Edit, EditableFan
from pwse_refine.refinement.fitting import Solved
from pwse_refine.sdp.duals import Duals
from pwse_refine.sdp.setting import Setting
from pwse_refine.search.state import CANDIDATE, ROUND, SET_KINDS, Member, State, Tally
from pwse_refine.store.reader import Commit
from pwse_refine.store.records import Record
from pwse_refine.systems.model import Model
from pwse_refine.systems.problem import problem_from_table

PAGE = 2048  # rows; only a table's last page is written again
_MODEL = ("A", "B", "drift", "F", "f", "G", "g", "center", "W", "trim", "input_scale")

# What a record was made from, and how to make it. While the source stays the same, the record is not written again.
Part = tuple[object, Callable[[], Record]]


def summary(state: State) -> dict[str, Any]:
    """The state apart from its arrays, as plain JSON."""
    sets = {kind: state.sets.get(kind) for kind in SET_KINDS}
    return {
        "name": state.problem.name,
        "seeded": state.seeded,
        "rounds": state.rounds,
        "candidates": len(state.candidates),
        "upper_bound": state.upper_bound,
        "maximal": state.maximal,
        "sets": {kind: kept and {"volume": kept.volume, "pieces": kept.pieces} for kind, kept in sets.items()},
        "rules": [{"name": name, **asdict(tally)} for name, tally in state.tallies.items()],
        "notes": list(state.notes),
        "options": asdict(state.options) | {"rules": list(state.options.rules)},
        "idle_rounds": state.idle_rounds,
    }


def parts(state: State) -> dict[str, Part]:
    found: dict[str, Part] = {f"set/{kind}": (kept, partial(_set_record, kept)) for kind, kept in state.sets.items()}
    if state.outline:
        found["kernel"] = state.outline, partial(Record, state.outline)
    if not state.seeded:
        return found
    if state.setting is not None:
        found["setting"] = state.setting, partial(_setting_record, state.setting)
    for rank, member in enumerate(state.members):
        found[f"member/{rank}"] = member, partial(_member_record, member)
    if state.moves:
        found["moves"] = state.moves, partial(_moves_record, state.moves)
    for name, table in (("candidates", state.candidates), ("history", state.history)):
        for start in range(0, len(table), PAGE):
            page = table[start : start + PAGE]
            found[f"{name}/{start // PAGE:06d}"] = f"{name} {start} {len(page)}", partial(_page_record, page)
    return found


def state_of(commit: Commit) -> State:
    values, records = commit.state, commit.records
    state = State(
        problem_from_table(commit.problem),
        Options(**values["options"]),
        seeded=values["seeded"],
        upper_bound=values["upper_bound"],
        maximal=values["maximal"],
        notes=list(values["notes"]),
        idle_rounds=values["idle_rounds"],
        tallies={rule["name"]: Tally(**{f.name: rule[f.name] for f in fields(Tally)}) for rule in values["rules"]},
        candidates=_table(commit, "candidates", CANDIDATE),
        history=_table(commit, "history", ROUND),
    )
    for role, record in sorted(records.items()):
        if role.startswith("set/"):
            state.sets[role.removeprefix("set/")] = VerifiedSet(record.arrays["json"].tobytes(), **record.values)
        elif role.startswith("member/"):
            state.members.append(_member(record))
        elif role == "kernel":
            state.outline = dict(record.arrays)
        elif role == "setting":
            state.setting = _setting(record, state)
        elif role == "moves":
            edits = [
                Edit(int(kind), at, by)
                for kind, at, by in zip(*(record.arrays[k] for k in ("kind", "at", "by")), strict=True)
            ]
            ends = record.arrays["ends"].tolist()
            state.moves = [tuple(edits[start:end]) for start, end in zip([0, *ends], ends, strict=False)]
    return state


def _set_record(kept: VerifiedSet) -> Record:
    return Record({"json": np.frombuffer(kept.text, np.uint8)}, {"volume": kept.volume, "pieces": kept.pieces})


def _moves_record(moves: list[Move]) -> Record:
    edits = [edit for move in moves for edit in move]
    columns = {name: np.array([getattr(edit, name) for edit in edits]) for name in ("kind", "at", "by")}
    return Record(columns | {"ends": np.cumsum([len(move) for move in moves])})


def _page_record(page: Array) -> Record:
    return Record({name: page[name] for name in page.dtype.names or ()})


def _table(commit: Commit, name: str, dtype: np.dtype[Any]) -> Array:
    columns = {column: commit.column(name, column) for column in dtype.names or ()}
    table = np.zeros(len(columns["volume"]), dtype)
    for column, entries in columns.items():
        table[column] = entries
    return table


def _setting_record(setting: Setting) -> Record:
    arrays = {name: getattr(setting.model, name) for name in _MODEL} | {
        "kernel": setting.kernel,
        "frame": setting.frame,
    }
    values = {"states": setting.states, "symmetric": setting.symmetric, "margin": setting.margin}
    return Record(arrays | ({} if setting.domain is None else {"domain": setting.domain}), values)


def _setting(record: Record, state: State) -> Setting:
    arrays = record.arrays
    model = Model(mode_known=True, **{name: arrays[name] for name in _MODEL})
    symmetric, margin = record.values["symmetric"], record.values["margin"]
    return Setting(
        state.problem,
        model,
        symmetric,
        margin,
        state.options.solver,
        arrays["kernel"],
        arrays["frame"],
        arrays.get("domain"),
    )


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
