"""Read a store's last good commit. It takes no lock and imports no solver, so it is quick while a run is going."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.run.store.folders import Folder, folder_at
from pwse_refine.run.store.zarr_files import CHUNK, METADATA, checksum, group_attributes, record_from_files
from pwse_refine.search.records import Record

KIND = "pwse-refine run"
SWEEP_KIND = "pwse-refine sweep"
FORMAT = 4  # the newest
_FORMAT_WITHOUT_NEW_KEYS = 3
RECENT = 3  # commits that the writer keeps in a row
_MOST_READS = 20  # while a live writer keeps removing the commit that is being read
_MOST_ROLES_SHOWN = 6


@dataclass(frozen=True, eq=False)
class Commit:
    """`records` maps each role, such as "kernel", to its record. `names` says where each one is stored."""

    problem: dict[str, Any]
    state: dict[str, Any]
    records: dict[str, Record]
    names: dict[str, dict[str, str]]
    blocks: list[dict[str, Any]]  # empty in format 1, and before the first commit
    lost: frozenset[str] = frozenset()  # the roles whose records are damaged
    format: int = FORMAT  # a store may hold commits of earlier formats

    def column(self, table: str, name: str) -> Array:
        """One column of a table that is stored in pages."""
        pages = [self.records[role].arrays[name] for role in sorted(self.records) if role.startswith(f"{table}/")]
        return np.concatenate(pages) if pages else np.zeros(0)

    def status(self) -> dict[str, Any]:
        volumes = self.column("history", "volume")
        bound = self.state["upper_bound"] if self.blocks else None  # sampling can put a maximal set a hair above it
        return {**self.state, "history": np.minimum(volumes, bound or np.inf).tolist()}


def read_commit(location: str | os.PathLike[str] | Folder, warn: Callable[[str], None]) -> Commit:
    folder = folder_at(location)
    root = root_attributes(folder)
    for _ in range(_MOST_READS):
        numbers = commit_numbers(folder)
        commit, has_fallen_back = _newest_usable(folder, root, numbers)
        is_whole = not has_fallen_back and not commit.lost
        if is_whole or commit_numbers(folder) == numbers:  # otherwise a live writer has tidied up under us
            break
    if has_fallen_back:
        rounds = f"round {commit.state['rounds']}" if commit.state["seeded"] else "the start of the run"
        warn(f"{folder.name}: the last checkpoint is damaged or half written; falling back to {rounds}")
    if commit.lost:
        shown = ", ".join(sorted(commit.lost)[:_MOST_ROLES_SHOWN])
        if len(commit.lost) > _MOST_ROLES_SHOWN:
            shown += ", and more"
        warn(f"{folder.name}: the record of {shown} is damaged; the rest of the run is whole")
    return commit


def root_attributes(folder: Folder) -> dict[str, Any]:
    content = folder.read(METADATA)
    root, sealed = group_attributes(content)
    if root.get("kind") == SWEEP_KIND:
        raise InputError(f"{folder.name}: this is a sweep; its runs are runs/000 and so on, and sweep resumes it")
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


def format_for(problem: dict[str, Any]) -> int:
    """Format 4 only adds keys to the problem's table. A store that has none stays readable for earlier releases."""
    has_new_keys = "kept_bounded" in problem or "losses" in problem.get("between_samples", ())
    return FORMAT if has_new_keys else _FORMAT_WITHOUT_NEW_KEYS


def commit_key(number: int) -> str:
    return f"commits/{number:08d}"


def _newest_usable(folder: Folder, root: dict[str, Any], numbers: list[int]) -> tuple[Commit, bool]:
    """The commit, and whether a later one had to be passed over."""
    sealed: list[Commit] = []
    has_broken_marker = False
    for number in numbers:
        marker = folder.read(f"{commit_key(number)}/{METADATA}")
        attributes, is_sealed = group_attributes(marker)
        if is_sealed:
            sealed.append(_commit(folder, root, attributes))
            if not _may_be_mended_from_earlier(sealed[-1]):
                break
        elif not sealed:  # a folder with nothing but a draft is a commit that is being written, or never was
            has_broken_marker |= marker is not None
    if all(commit.lost and not commit.records for commit in sealed):
        return Commit(root["problem"], root["state"], {}, {}, []), has_broken_marker or bool(sealed)
    newest = sealed[0]
    oldest = sealed[-1]
    # A moment ago the run was whole. Going back to there lets it find again what was lost.
    if len(sealed) <= RECENT and _is_less_damaged(oldest, than=newest) and not _may_be_mended_from_earlier(oldest):
        return _with_sets_of(sealed, oldest), True
    return _with_sets_of(sealed, newest), has_broken_marker


def _is_less_damaged(commit: Commit, than: Commit) -> bool:
    """Whether it is spared some of the other's losses, and has no further ones."""
    spared = than.lost.difference(commit.lost)
    further = commit.lost.difference(than.lost)
    return bool(spared) and not further


def _may_be_mended_from_earlier(commit: Commit) -> bool:
    """Whether it has lost a set or a page of the log. Those are replaced as a run goes on, so earlier ones exist."""
    return any(name in role for role in commit.lost for name in ("set/", "own/", "candidates/", "history/"))


def _with_sets_of(commits: list[Commit], base: Commit) -> Commit:
    """`base`, with each set from the newest of the commits in which its record is whole."""
    records = dict(base.records)
    names = dict(base.names)
    described = dict(base.state["sets"])
    described |= {role.removeprefix("set/"): None for role in base.lost if role.startswith("set/")}
    for commit in reversed(commits):
        for role in commit.records:
            if role.startswith("set/") or "own/" in role:
                records[role] = commit.records[role]
                names[role] = commit.names[role]
            if role.startswith("set/"):
                kind = role.removeprefix("set/")
                described[kind] = commit.state["sets"][kind]
    return replace(base, records=records, names=names, state=base.state | {"sets": described})


def _commit(folder: Folder, root: dict[str, Any], marker: dict[str, Any]) -> Commit:
    listed: dict[str, dict[str, str]] = marker["records"]
    read: dict[str, Record | None] = {}
    # A live writer replaces the open jobs first, and the archive of rounds never.
    for role in sorted(listed, key=lambda role: ("checkpoint/" not in role, "round/" in role)):
        if listed[role]["name"] not in read:
            read[listed[role]["name"]] = _record(folder, listed[role])
    records = {role: record for role, entry in listed.items() if (record := read[entry["name"]]) is not None}
    names = {role: listed[role] for role in records}
    lost = frozenset(listed.keys() - records.keys())
    return Commit(
        root["problem"], marker["state"], records, names, marker.get("blocks", []), lost, marker.get("format", 2)
    )


def _record(folder: Folder, entry: dict[str, str]) -> Record | None:
    files = {name: folder.read(f"records/{entry['name']}/{name}") or b"" for name in (METADATA, CHUNK)}
    return record_from_files(files) if checksum(files) == entry["sha256"] else None
