"""A sweep's store: a Zarr group that says what is swept, with an ordinary run store in it for each value."""

from __future__ import annotations

import hashlib
import json
import os
from dataclasses import asdict, dataclass, replace
from typing import Any

from pwse_refine.errors import InputError
from pwse_refine.problem.problem import Problem, stored_problem
from pwse_refine.run.store.continuing import require_same_problem
from pwse_refine.run.store.folders import folder_at
from pwse_refine.run.store.reader import SWEEP_KIND, root_attributes
from pwse_refine.run.store.zarr_files import METADATA, group_attributes, group_file
from pwse_refine.search.options import Options

FORMAT = 1


@dataclass(frozen=True)
class SweepPlan:
    """Its fields are the stored format: see docs/store.md."""

    key: str
    values: list[float]
    problems: list[str]  # a digest of each value's problem, by which an earlier release knows the sweep
    done: int = 0  # the values that have had their time


class SweepStore:
    def __init__(self, location: str | os.PathLike[str], key: str, values: list[float], problems: list[Problem]):
        """It makes the store, or opens the one that was made for the same sweep."""
        self._folder = folder_at(location)
        content = self._folder.read(METADATA)
        if content is None:
            self.plan = SweepPlan(key, values, list(map(_digest, problems)))
            self._folder.create(self._root() | {f"runs/{METADATA}": group_file()})
            return
        root, is_sealed = group_attributes(content)
        name = self._folder.name
        if root.get("kind") != SWEEP_KIND or not is_sealed:
            raise InputError(f"out: {name} exists and holds no sweep, and sweep never overwrites; choose another name")
        if root["format"] != FORMAT:
            raise InputError(f"out: {name} is a sweep of format {root['format']!r:.20}; upgrade pwse-refine")
        self.plan = SweepPlan(**root["state"])
        if (self.plan.key, self.plan.values) != (key, values):
            raise InputError(f"out: {name} holds a sweep of another problem, key or values; choose another name")
        for index in filter(self.has_run, range(len(problems))):
            require_same_problem(name, stored_problem(self._run_root(index)["problem"]), problems[index])

    def first_options(self) -> Options:
        """Those with which the first value's run began."""
        return Options(**self._run_root(0)["state"]["options"])

    def run_location(self, index: int) -> str:
        return f"{self._folder.name.rstrip('/')}/runs/{index:03d}"

    def has_run(self, index: int) -> bool:
        return self._folder.read(f"runs/{index:03d}/{METADATA}") is not None

    def mark_done(self, count: int) -> None:
        self.plan = replace(self.plan, done=count)
        self._folder.write(self._root())

    def _run_root(self, index: int) -> dict[str, Any]:
        return root_attributes(folder_at(self.run_location(index)))

    def _root(self) -> dict[str, bytes]:
        return {METADATA: group_file({"kind": SWEEP_KIND, "format": FORMAT, "state": asdict(self.plan)})}


def _digest(problem: Problem) -> str:
    stated = {name: table for name, table in problem.table.items() if name not in ("exact", "source")}
    rounded = json.loads(json.dumps(stated), parse_float=lambda text: f"{float(text):.9e}")
    return hashlib.sha256(json.dumps(rounded, sort_keys=True).encode()).hexdigest()[:16]
