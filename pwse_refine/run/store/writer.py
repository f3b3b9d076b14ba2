"""The one writer of a store."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.errors import InputError
from pwse_refine.run.store.codec import block_summary, sources, state_of, summary
from pwse_refine.run.store.folders import Folder, folder_at
from pwse_refine.run.store.locks import locked
from pwse_refine.run.store.plain_results import result_files
from pwse_refine.run.store.reader import (
    KIND,
    RECENT,
    commit_key,
    commit_numbers,
    format_for,
    read_commit,
    root_attributes,
)
from pwse_refine.run.store.zarr_files import METADATA, checksum, group_attributes, group_file, record_files
from pwse_refine.search.records import Source
from pwse_refine.search.state import State


@dataclass(frozen=True, eq=False)
class Draft:
    """What a commit stores. A search replaces its results and never changes them, so it may go on meanwhile."""

    sources: dict[str, Source]
    summary: dict[str, Any]
    blocks: list[dict[str, Any]]

    @staticmethod
    def of(state: State) -> Draft:
        return Draft(sources(state), summary(state), [block_summary(block, state.methods) for block in state.blocks])


class Writer:
    """Records go first and the commit's marker last, each synced. So a crash loses at most the commit under way."""

    def __init__(self, folder: Folder, warn: Callable[[str], None]) -> None:
        self._root = root_attributes(folder)
        self._format = format_for(self._root["problem"])
        self._folder = folder
        self._lock = locked(folder)
        try:
            commit = read_commit(folder, warn)
            self.state = state_of(commit, resuming=warn)
            # After damage or a change of format, the state differs from what is stored, so all is written afresh.
            stored = sources(self.state).items() if commit.format == self._format and not commit.lost else ()
            self._written = {
                _identity(source): (source, commit.names[role]) for role, (source, _) in stored if role in commit.names
            }
            self._uses = {number: self._names_in(number) for number in commit_numbers(folder)}
            self._stored = set(folder.children("records")) - {METADATA}
        except BaseException:
            self._lock.release()
            raise

    @staticmethod
    def create(location: str | os.PathLike[str] | Folder, state: State, warn: Callable[[str], None]) -> Writer:
        folder = folder_at(location)
        root = {
            "kind": KIND,
            "format": format_for(state.problem.table),
            "problem": state.problem.table,
            "state": summary(state),
        }
        groups = {f"{name}/{METADATA}": group_file() for name in ("commits", "records", "lock")}
        folder.create({METADATA: group_file(root)} | groups)
        return Writer(folder, warn)

    def commit(self, state: State) -> None:
        self.write(Draft.of(state))

    def write(self, draft: Draft) -> None:
        files: dict[str, bytes] = {}
        written: dict[object, tuple[object, dict[str, str]]] = {}
        names = {}
        for role, (source, record) in draft.sources.items():
            if known := written.get(_identity(source)) or self._written.get(_identity(source)):
                entry = known[1]
            else:
                content = record_files(record())
                entry = {"name": f"{role.partition('/')[0]}-{checksum(content)[:16]}", "sha256": checksum(content)}
                files |= {f"records/{entry['name']}/{name}": part for name, part in content.items()}
            names[role] = entry
            written[_identity(source)] = source, entry
        number = max(self._uses, default=0) + 1
        used = {entry["name"] for entry in names.values()}
        marker = {"format": self._format, "state": draft.summary, "blocks": draft.blocks, "records": names}
        self._lock.check()
        self._stored |= used
        try:
            # Older commits stay readable, so this one file is the whole migration.
            if self._root["format"] < self._format:
                self._folder.write({METADATA: group_file(self._root | {"format": self._format})})
                self._root["format"] = self._format
            self._folder.write(files)
            self._folder.write({f"{commit_key(number)}/{METADATA}": group_file(marker)})
        except InputError as error:
            with suppress(InputError):
                self._folder.remove(commit_key(number))
                self._tidy()
            raise InputError(
                f"{error}; it is whole up to its last checkpoint, and resume continues from there"
            ) from None
        self._written = written
        self._uses[number] = used
        with suppress(InputError):  # the next commit tries again
            self._tidy()

    def write_results(self, state: State) -> None:
        self._lock.check()
        self._folder.write(result_files(state))

    @property
    def location(self) -> str:
        return self._folder.name

    @property
    def is_empty(self) -> bool:
        return not any(name.startswith("set-") for names in self._uses.values() for name in names)

    def close(self) -> None:
        self._lock.release()

    def discard(self) -> None:
        """Remove a store that this run made and never put a set in."""
        self.close()
        self._folder.remove("")

    def _names_in(self, number: int) -> set[str]:
        attributes, sealed = group_attributes(self._folder.read(f"{commit_key(number)}/{METADATA}"))
        return {entry["name"] for entry in attributes["records"].values()} if sealed else set()

    def _tidy(self) -> None:
        # Counting only commits with content means that a run of crashes cannot push the last good one out.
        # Those numbered by a power of two stay as well, in case a shared record rots.
        recent = sorted(number for number, names in self._uses.items() if names)[-RECENT:]
        for number in [n for n in self._uses if recent and n < recent[0] and not _is_power_of_two(n)]:
            self._folder.remove(commit_key(number))
            del self._uses[number]
        unused = self._stored.difference(*self._uses.values())
        self._folder.remove_all(f"records/{name}" for name in unused)
        self._stored -= unused


def _is_power_of_two(number: int) -> bool:
    return number.bit_count() == 1


def _identity(source: object) -> object:
    if isinstance(source, tuple):
        return tuple(map(_identity, source))
    return source if isinstance(source, bytes | int | VerifiedSet) else id(source)
