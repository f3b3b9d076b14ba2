"""Commits of formats 1 and 2, as commits of format 3. This module is frozen.

It works on plain data, and builds none of the package's classes. The names in quotes are those that the formats had.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pwse_refine.numerics.arrays import Array
from pwse_refine.run.store.reader import Commit
from pwse_refine.search.records import Record

_STEPS = {
    "finding a first ellipsoid": "first ellipsoid",
    "centring the problem": "centre",
    "bounding the maximal set": "bound",
    "finding the polytope": "polytope",
    "finding the implicit set": "implicit",
    "tightening the bound": "final bound",
    "explaining why there is no set": "explanation",
}
_RENAMED = {"work/reduction": "reduction", "work/centred": "centre", "work/first_bound": "first_bound"}


def as_format_3(commit: Commit, states: int) -> Commit:
    """The candidates that were under way are left behind, except for the sets that they had proved."""
    if not commit.blocks:
        commit = _as_format_2(commit, states)
    records: dict[str, Record] = {}
    for role, record in commit.records.items():
        prefix, own = _split(role)
        if own.startswith("lane/"):
            records[f"{prefix}checkpoint/piecewise/head"] = Record({}, {"version": 0})
            _keep_proved_set(records, f"{prefix}pending/piecewise", _plain(record))
        elif own == "work/starts":
            records |= {f"{prefix}start/{k}": Record(start["given"]) for k, start in enumerate(_plain(record))}
        elif own in _RENAMED:
            records[prefix + _RENAMED[own]] = _flat(_plain(record))
        elif own == "setting":
            records[role] = _setting(record)
        elif own != "moves":
            records[role] = record
    lost = frozenset(prefix + _RENAMED.get(own, own) for prefix, own in map(_split, commit.lost))
    return replace(commit, records=records, blocks=[_block(block) for block in commit.blocks], lost=lost)


def _as_format_2(commit: Commit, states: int) -> Commit:
    """Format 1 had one block, whose figures were the run's, and no reductions."""
    sets = {role.replace("set/", "own/"): record for role, record in commit.records.items() if role.startswith("set/")}
    if not sets:
        return commit
    block = {**commit.state, "copies": [list(range(states))], "steps": [], "notes": {"stored": commit.state["notes"]}}
    none = np.zeros((0, states))
    window = np.outer([-1, 1], np.full(states, np.inf))
    reduction = Record({"lines": none, "far": np.zeros(0, bool), "window": window, "rays": none}, {"step_factor": 1.0})
    return replace(commit, records={**commit.records, **sets, "reduction": reduction}, blocks=[block])


def _split(role: str) -> tuple[str, str]:
    first, _, rest = role.partition("/")
    return (f"{first}/", rest) if first.startswith("block") else ("", role)


def _block(block: dict[str, Any]) -> dict[str, Any]:
    notes = {_STEPS.get(step, step): own for step, own in block["notes"].items()}
    defaults = {"maximal": False, "idle_rounds": 0, "close_enough": False}
    return defaults | block | {"steps": [_STEPS[step] for step in block["steps"]], "notes": notes}


def _setting(record: Record) -> Record:
    modes, n, _ = record.arrays["B"].shape
    defaults = {"pushes": np.zeros((modes, 1, 1, n)), "J": np.zeros((len(record.arrays["G"]), n))}
    return Record(defaults | dict(record.arrays), {"mode_known": True, "measured": False, **record.values})


def _keep_proved_set(records: dict[str, Record], role: str, lane: Mapping[str, Any]) -> None:
    kept = (lane["result"] or {}).get("kept")
    if kept and (role not in records or kept["volume"] > records[role].values["volume"]):
        records[role] = Record({"json": kept.pop("text")}, kept)


def _flat(fields: Mapping[str, Any]) -> Record:
    """Inner objects give up their fields to the outer one. A verified set stays together, under its field's name."""
    arrays: dict[str, Array] = {}
    values: dict[str, Any] = {}
    for name, entry in fields.items():
        if isinstance(entry, np.ndarray):
            arrays[name] = entry
        elif isinstance(entry, dict) and "text" in entry:
            arrays[name] = entry.pop("text")
            values[name] = entry
        elif isinstance(entry, dict):
            inner = _flat(entry)
            arrays |= inner.arrays
            values |= inner.values
        elif entry is not None:
            values["step_factor" if name == "pace" else name] = entry
    return Record(arrays, values)


def _plain(record: Record) -> Any:
    """A packed object, with a dictionary of fields in place of each class."""

    def unpacked(tree: Any) -> Any:
        if isinstance(tree, list):
            return [unpacked(part) for part in tree]
        if not isinstance(tree, dict):
            return tree
        ((tag, entry),) = tree.items()
        if tag in ("array", "bytes"):
            return record.arrays[entry]
        if tag in ("problem", "outcome", "float"):
            return float(entry) if tag == "float" else entry
        return {name: unpacked(part) for name, part in entry.items()}

    return unpacked(record.values["tree"])
