"""The work that the coordinator hands out. A job is a pure function of its fields and the setting."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.deadline import OutOfTime
from pwse_refine.errors import InputError, NumericalError
from pwse_refine.sdp.fan_program import FanProgram
from pwse_refine.search.candidate import Move, Partition
from pwse_refine.search.fitting import Fit, Outcome, Solved, fit, solved
from pwse_refine.search.kept import Kept
from pwse_refine.search.rules.base import Parent, Rule, drawn
from pwse_refine.search.rules.moves import dispensability
from pwse_refine.search.seeds import fits, seed_partition
from pwse_refine.search.setting import Setting
from pwse_refine.sets.fan_set import FanSet

LEAST_GAIN = 1e-4  # smaller gains are not worth a proof


class Job(Protocol):
    def __call__(self, setting: Any, /) -> Any: ...


@dataclass(frozen=True)
class Failure:
    """What a job that gave no result returns instead."""

    reason: str
    given_up: bool = False


@dataclass(frozen=True, eq=False)
class Step:
    """A job of round 0 that runs before there is a setting."""

    function: Any
    arguments: tuple[Any, ...]

    def __call__(self, setting: None) -> Any:
        return self.function(*self.arguments)


@dataclass(frozen=True, eq=False)
class Seed:
    facets: Array | None  # None for the kernel's
    pieces: int
    by_volume: bool

    def __call__(self, setting: Setting) -> Partition | None:
        facets = setting.kernel if self.facets is None else self.facets
        return seed_partition(setting.plant, facets, self.pieces, self.by_volume)


@dataclass(frozen=True, eq=False)
class Draft:
    """Turn a rule's proposal, or earlier winners' moves, into partitions that fit. The second is a spare."""

    parent: Solved
    rule: Rule
    pieces: int
    seed: tuple[int, ...]
    moves: tuple[Move, ...] = ()

    def __call__(self, setting: Setting) -> list[Partition]:
        parent, rng = parent_view(setting, self.parent, self.pieces), np.random.default_rng(self.seed)
        found: list[Partition] = []
        wanted = 1 if self.moves or self.rule.name == "kernel-iterate" else 2
        for _ in range(4 * wanted):
            points = self._combined(parent.points) if self.moves else self._proposed(parent, rng)
            partition = None if points is None else self._trimmed(setting, parent, points, rng)
            if partition is not None and partition.key != self.parent.partition.key:
                found.append(partition)
            if len(found) == wanted:
                break
        return found

    def _proposed(self, parent: Parent, rng: np.random.Generator) -> Array | None:
        try:
            points = self.rule.propose(parent, rng)
        except (NumericalError, OutOfTime):
            raise
        except Exception as error:
            if type(self.rule).__module__.startswith("pwse_refine."):
                raise
            raise InputError(f"rules: {self.rule.name} raised {error!r}") from error
        if points is not None and (np.ndim(points) != 2 or np.shape(points)[1] != parent.points.shape[1]):
            raise InputError(f"rules: {self.rule.name} must propose points in rows, shaped like parent.points")
        return None if points is None or not len(points) or not np.isfinite(points).all() else np.array(points, float)

    def _combined(self, points: Array) -> Array:
        for move in self.moves:
            points = edited if (edited := move.applied_to(points)) is not None else points
        return points

    def _trimmed(self, setting: Setting, parent: Parent, points: Array, rng: np.random.Generator) -> Partition | None:
        """Drop the parent's least missed points until the partition fits."""
        weights = dispensability(self.rule.worth(parent))
        for _ in range(len(points)):
            try:
                partition = Partition.over(points, setting.plant)[0]
            except NumericalError:
                return None
            if fits(partition, self.pieces):
                return partition
            points = partition.points
            old = (points[:, None] == parent.points[None]).all(axis=2) @ weights
            if not old.any():
                return None
            points = np.delete(points, drawn(old, rng), axis=0)
        return None


@dataclass(frozen=True, eq=False)
class Result:
    outcome: Outcome
    volume: float
    seconds: float
    solved: Solved | None = None
    kept: Kept | None = None


@dataclass(frozen=True, eq=False)
class Solve:
    partition: Partition
    parent: Solved | None

    def __call__(self, setting: Setting) -> Result:
        began, result = time.perf_counter(), Fit(Outcome.FAILED, 0.0)
        try:
            program = FanProgram(setting.plant, self.partition.fan)
            result = self._fit(setting, program)
        except (NumericalError, np.linalg.LinAlgError):
            pass
        found = solved(program, self.partition, result) if result.outcome is Outcome.KEPT else None
        return Result(result.outcome, result.volume, time.perf_counter() - began, found, result.kept)

    def _fit(self, setting: Setting, program: FanProgram) -> Fit:
        if self.parent is None:
            start = FanSet.polytope(program.fan, 1 / np.linalg.norm(self.partition.all_points, axis=1))
            program.start(start)
            return fit(setting, program, start)
        parent = parent_view(setting, self.parent)
        program.start(parent._set, reach=100 * max(setting.plant.margin, 1e-5))
        program.impose(self.parent.cut_directions, self.parent.cut_modes, parent._set)
        return fit(setting, program, parent._set, self.parent.score * (1 + LEAST_GAIN), parent._volume_model)


_views: dict[tuple[int, int, float], tuple[Setting, Parent]] = {}


def parent_view(setting: Setting, parent: Solved, pieces: int | None = None) -> Parent:
    """A parent serves many jobs, so a worker keeps the tables of the last few."""
    key = (id(setting), parent.partition.key, parent.score)
    if key not in _views:
        if len(_views) >= 6:
            del _views[next(iter(_views))]
        _views[key] = setting, Parent(setting, parent, parent.partition.pieces)
    view = _views[key][1]
    view._pieces = pieces or view._pieces
    return view
