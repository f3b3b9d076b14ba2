"""Read a store's last good commit. It takes no lock and imports no solver, so it is quick while a run is going."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.errors import InputError
from pwse_refine.store.folders import Folder, folder_at
from pwse_refine.store.records import CHUNK, METADATA, Record, checksum, group_attributes

KIND = "pwse-refine run"
FORMAT = 2


@dataclass(frozen=True, eq=False)
class Commit:
    """`records` maps each role, such as "set/polytope", to its record. `names` says where each one is stored."""

    problem: dict[str, Any]
    state: dict[str, Any]
    records: dict[str, Record]
    names: dict[str, dict[str, str]]
    blocks: list[dict[str, Any]]  # empty in format 1, and before the first commit

    def column(self, table: str, name: str) -> Array:
        """One column of a table that is stored in pages."""
        pages = [self.records[role].arrays[name] for role in sorted(self.records) if role.startswith(f"{table}/")]
        return np.concatenate(pages) if pages else np.zeros(0)

    def status(self) -> dict[str, Any]:
        volumes = self.column("history", "volume")
        bound = self.state["upper_bound"] if self.blocks else None  # sampling can put a maximal set a hair above it
        return {**self.state, "history": np.minimum(volumes, bound or np.inf).tolist()}


def read_commit(location: str | os.PathLike[str] | Folder, warn: Callable[[str], None]) -> Commit:
    folder = location if isinstance(location, Folder) else folder_at(location)
    root = root_attributes(folder)
    for _ in range(20):
        numbers = commit_numbers(folder)
        commit, damaged = _newest_good(folder, root, numbers)
        if not damaged or commit_numbers(folder) == numbers:  # otherwise a live writer has tidied up under us
            break
    if damaged:
        rounds = f"round {commit.state['rounds']}" if commit.state["seeded"] else "the start of the run"
        warn(f"{folder.name}: the last checkpoint is damaged or half written; falling back to {rounds}")
    return commit


def root_attributes(folder: Folder) -> dict[str, Any]:
    content = folder.read(METADATA)
    root, sealed = group_attributes(content)
    if content is None or (root and root.get("kind") != KIND):
        raise InputError(f"{folder.name}: there is no pwse-refine run store here")
    if root and root.get("format") not in range(1, FORMAT + 1):
        raise InputError(
            f"{folder.name}: the store has format {root.get('format')!r:.20}, but this release reads up to "
            f"format {FORMAT}; upgrade pwse-refine"
        )
    if not sealed:
        raise InputError(f"{folder.name}: the store's {METADATA}, which holds the problem, is damaged")
    return root


def commit_numbers(folder: Folder) -> list[int]:
    return sorted((int(name) for name in folder.children("commits") if name.isascii() and name.isdigit()), reverse=True)


def commit_key(number: int) -> str:
    return f"commits/{number:08d}"


def _newest_good(folder: Folder, root: dict[str, Any], numbers: list[int]) -> tuple[Commit, bool]:
    damaged = False
    for number in numbers:
        marker = folder.read(f"{commit_key(number)}/{METADATA}")
        attributes, sealed = group_attributes(marker)
        records = _records(folder, attributes["records"]) if sealed else None
        if records is not None:
            blocks = attributes.get("blocks", [])
            return Commit(root["problem"], attributes["state"], records, attributes["records"], blocks), damaged
        # A folder with nothing but a draft is a commit that is being written, or never was.
        damaged |= marker is not None
    return Commit(root["problem"], root["state"], {}, {}, []), damaged


def _records(folder: Folder, names: dict[str, dict[str, str]]) -> dict[str, Record] | None:
    read: dict[str, Record] = {}
    # A live writer replaces the lanes first, and the archive of rounds never.
    for _, entry in sorted(names.items(), key=lambda item: ("lane/" not in item[0], "round/" in item[0])):
        if entry["name"] not in read:
            files = {name: folder.read(f"records/{entry['name']}/{name}") or b"" for name in (METADATA, CHUNK)}
            if checksum(files) != entry["sha256"]:
                return None
            read[entry["name"]] = Record.from_files(files)
    return {role: read[entry["name"]] for role, entry in names.items()}
