"""What a store keeps: records of named arrays, each under a role such as "kernel"."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from pwse_refine.numerics.arrays import Array

Axes = Mapping[str, tuple[str, ...]]  # the names of each array's axes


@dataclass(frozen=True, eq=False)
class Record:
    arrays: Mapping[str, Array]
    values: Mapping[str, Any] = field(default_factory=dict)
    dimensions: Axes = field(default_factory=dict)


# What a record is made from, and how to make it. While the source stays the same, the record is not written again.
Source = tuple[object, Callable[[], Record]]


def under(records: Mapping[str, Record], prefix: str) -> dict[str, Record]:
    """Those whose roles begin so, by the rest of their roles, in order."""
    return {role.removeprefix(prefix): records[role] for role in sorted(records) if role.startswith(prefix)}


def sources_of(prefix: str, results: Mapping[Any, Any], record: Callable[[Any], Record]) -> dict[str, Source]:
    """By role. A result that is None or empty is not stored."""
    return {f"{prefix}{name}": (result, partial(record, result)) for name, result in results.items() if result}


def arrays_of(holder: object, axes: Axes) -> dict[str, Array]:
    """Its attributes that `axes` names, without those that are None."""
    return {name: getattr(holder, name) for name in axes if getattr(holder, name) is not None}


@dataclass(frozen=True, eq=False)
class Stored:
    """What a commit holds of a run, or of one of its blocks."""

    records: Mapping[str, Record]
    lost: frozenset[str]  # the roles of damaged records
    values: Mapping[str, Any]
    rounds: int  # of the whole run
