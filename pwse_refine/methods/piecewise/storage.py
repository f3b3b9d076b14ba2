"""What a store keeps of the search for partitions. The names in quotes are the stored format: see docs/store.md."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from functools import partial
from typing import Any

import numpy as np

from pwse_refine.methods.piecewise import log
from pwse_refine.methods.piecewise.records import (
    fan_of,
    fan_problem_record,
    fan_record,
    member_of,
    member_record,
    stored_fan_problem,
    table_record,
)
from pwse_refine.methods.piecewise.refinement.fitting import Outcome
from pwse_refine.methods.piecewise.results import CANDIDATE, ROUND, FanResults, Tally, fan_results
from pwse_refine.methods.piecewise.setting import SETTING, keep_setting, setting
from pwse_refine.methods.polytope.bound_steps import BOUND
from pwse_refine.numerics.arrays import Array
from pwse_refine.search.block import BlockState
from pwse_refine.search.method import Storage
from pwse_refine.search.options import Options
from pwse_refine.search.records import Record, Source, Stored, sources_of, under
from pwse_refine.search.state import State
from pwse_refine.search.step import Known, has_bound

PAGE = 2048  # rows; only a table's last page is written again
_LOST_CANDIDATE = np.array((-1, 0, Outcome.GIVEN_UP, -1, 0, 0, 0.0, np.nan), CANDIDATE)
_LOST_ROUND = np.zeros((), ROUND)


class FanStorage(Storage):
    def sources(self, block: BlockState) -> dict[str, Source]:
        fans = fan_results(block)
        leaders = {f"{number:06d}": member for number, member in fans.leaders.items()}
        return (
            sources_of("", {"setting": fans.fan_problem}, fan_problem_record)
            | sources_of("start/", dict(enumerate(fans.starts)), fan_record)
            | sources_of("member/", dict(enumerate(fans.members)), member_record)
            | sources_of("round/", leaders, member_record)
            | _pages("candidates", fans.candidates, "candidate")
            | _pages("history", fans.history, "round")
        )

    def values(self, block: BlockState) -> dict[str, Any]:
        fans = fan_results(block)
        return {"rules": _rules(fans.tallies), "idle_rounds": fans.idle_rounds, "close_enough": fans.close_enough}

    def restore(self, block: BlockState, stored: Stored, options: Options) -> None:
        records = stored.records
        fans = fan_results(block)
        if "setting" in records and block.reduction:
            fans.fan_problem = stored_fan_problem(records["setting"], block.reduction.problem, options.solver)
        fans.starts = tuple(map(fan_of, under(records, "start/").values()))
        fans.members = [member_of(record) for record in under(records, "member/").values()]
        fans.leaders = {int(number): member_of(record) for number, record in under(records, "round/").items()}
        fans.tallies = {rule["name"]: Tally(*(rule[f.name] for f in fields(Tally))) for rule in stored.values["rules"]}
        tried = sum(tally.tried for tally in fans.tallies.values())
        fans.candidates = _table(stored, "candidates", _LOST_CANDIDATE, tried)
        fans.history = _table(stored, "history", _LOST_ROUND, stored.rounds + 1)
        fans.idle_rounds = stored.values["idle_rounds"]
        fans.close_enough = stored.values["close_enough"]
        if stored.lost:
            _mend(block, stored.lost, options)

    def sources_of_split_run(self, state: State) -> dict[str, Source]:
        return _pages("history", log.history(state), "round")

    def restore_split_run(self, state: State, stored: Stored) -> None:
        state.results["piecewise"] = _table(stored, "history", _LOST_ROUND, 0)

    def summary(self, state: State) -> dict[str, Any]:
        by_block = [fan_results(block) for block in state.blocks]
        return {
            "candidates": sum(len(fans.candidates) for fans in by_block),
            "rules": _rules(log.tallies(state)),
            "idle_rounds": min(fans.idle_rounds for fans in by_block),
        }

    def plain_results(self, state: State) -> dict[str, Record]:
        candidates = table_record(log.candidates(state), "candidate")
        groups = {
            "log": replace(candidates, values={"rules": list(log.tallies(state))}),
            "history": table_record(log.history(state), "round"),
        }
        for index, fans in enumerate(map(fan_results, state.blocks)):
            if fans.members and fans.fan_problem:
                best = member_record(fans.members[0])
                arrays = {**best.arrays, "W": fans.fan_problem.model.W}
                axes = {**best.dimensions, "W": ("state", "coordinate")}
                groups[f"partition{index}"] = Record(arrays, best.values, axes)
        return groups


def _mend(block: BlockState, lost: frozenset[str], options: Options) -> None:
    if "setting" in lost and has_bound(block):
        keep_setting(block, setting(Known.of(block, options)).results)
    elif "setting" in lost:  # the partitions have no coordinates left
        block.results["piecewise"] = FanResults()
        block.steps -= {BOUND.name, SETTING.name}
    fans = fan_results(block)
    if "own/piecewise" in lost and fans.members:  # it is no member until it is proved again, so that it has no rival
        fans.unproved = fans.members[0].solved
        fans.members = []
    if not fans.members:
        block.drop_checkpoint("piecewise")


def _rules(tallies: Mapping[str, Tally]) -> list[dict[str, Any]]:
    return [{"name": name, **asdict(tally)} for name, tally in tallies.items()]


def _pages(name: str, table: Array, row_name: str) -> dict[str, Source]:
    pages = [table[start : start + PAGE] for start in range(0, len(table), PAGE)]
    return {
        f"{name}/{number:06d}": (name.encode() + page.tobytes(), partial(table_record, page, row_name))
        for number, page in enumerate(pages)
    }


def _table(stored: Stored, name: str, blank: Array, rows: int) -> Array:
    """A damaged page becomes blank rows, so that the others keep their numbers. `rows` is used if it was the last."""
    pages: list[Array] = []
    for role in sorted(role for role in (*stored.records, *stored.lost) if role.startswith(f"{name}/")):
        if role in stored.lost:
            pages.append(np.full(np.clip(rows - PAGE * len(pages), 0, PAGE), blank))
            continue
        columns = stored.records[role].arrays
        pages.append(np.zeros(len(columns["volume"]), blank.dtype))
        for column in blank.dtype.names or ():
            pages[-1][column] = columns[column]
    return np.concatenate(pages) if pages else np.zeros(0, blank.dtype)
