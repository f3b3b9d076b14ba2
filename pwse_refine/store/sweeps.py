"""A sweep's store: a Zarr group that says what is swept, with an ordinary run store in it for each value."""

from __future__ import annotations

import os
from dataclasses import asdict, dataclass, replace

from pwse_refine.errors import InputError
from pwse_refine.store.folders import folder_at
from pwse_refine.store.records import METADATA, group_attributes, group_file

KIND = "pwse-refine sweep"
FORMAT = 1


@dataclass(frozen=True)
class SweepPlan:
    """Its fields are the stored format: see docs/store.md."""

    key: str
    values: list[float]
    problems: list[str]  # a digest of each value's problem
    done: int = 0  # the values that have had their time


class SweepStore:
    def __init__(self, location: str | os.PathLike[str], plan: SweepPlan) -> None:
        """It makes the store, or opens the one that was made for the same plan."""
        self._folder = folder_at(location)
        content = self._folder.read(METADATA)
        if content is None:
            self.plan = plan
            self._folder.create(self._root() | {f"runs/{METADATA}": group_file()})
            return
        root, is_sealed = group_attributes(content)
        name = self._folder.name
        if root.get("kind") != KIND or not is_sealed:
            raise InputError(f"out: {name} exists and holds no sweep, and sweep never overwrites; choose another name")
        if root["format"] != FORMAT:
            raise InputError(f"out: {name} is a sweep of format {root['format']!r:.20}; upgrade pwse-refine")
        self.plan = SweepPlan(**root["state"])
        if replace(self.plan, done=0) != plan:
            raise InputError(f"out: {name} holds a sweep of another problem, key or values; choose another name")

    def run_location(self, index: int) -> str:
        return f"{self._folder.name.rstrip('/')}/runs/{index:03d}"

    def has_run(self, index: int) -> bool:
        return self._folder.read(f"runs/{index:03d}/{METADATA}") is not None

    def mark_done(self, count: int) -> None:
        self.plan = replace(self.plan, done=count)
        self._folder.write(self._root())

    def _root(self) -> dict[str, bytes]:
        return {METADATA: group_file({"kind": KIND, "format": FORMAT, "state": asdict(self.plan)})}
