"""From a rule's proposal, or earlier winners' moves, to a partition that fits. This runs on the workers."""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np

from pwse_refine.arrays import Array, unit
from pwse_refine.deadline import OutOfTime
from pwse_refine.errors import InputError, NumericalError
from pwse_refine.search.ascending import ascended
from pwse_refine.search.candidate import Partition
from pwse_refine.search.fitting import Solved
from pwse_refine.search.rules.base import Parent, Rule, drawn, parent_view
from pwse_refine.search.rules.moves import dispensability
from pwse_refine.search.setting import Setting


@dataclass(frozen=True, eq=False)
class Move:
    """What a rule did to its parent's points, in a form that can be done again to similar ones."""

    removed: Array
    shifted: Array
    shifts: Array
    added: Array
    bulges: Array  # how far each added point stood out of the hull

    @staticmethod
    def between(before: Partition, after: Array) -> Move:
        old, _ = before.nearest(after)
        closeness = unit(before.points) @ unit(after).T
        same = (closeness.argmax(axis=1)[old] == np.arange(len(after))) & (closeness.max(axis=0) > 0.95)
        shifts, added = after[same] - before.points[old[same]], after[~same]
        real = np.linalg.norm(shifts, axis=1) > 0.1 * np.linalg.norm(shifts, axis=1).max(initial=0)
        bulges = np.linalg.norm(added, axis=1) / np.linalg.norm(before.on_hull(added), axis=1)
        return Move(np.delete(before.points, old[same], axis=0), before.points[old[same]][real], shifts[real], added, bulges)

    def __bool__(self) -> bool:
        return bool(len(self.removed) + len(self.shifted) + len(self.added))

    def footprint(self, partition: Partition) -> set[int]:
        return set(partition.nearest(np.vstack([self.removed, self.shifted, self.added]))[0].tolist())


def combined(partition: Partition, moves: tuple[Move, ...]) -> Array:
    points, removed, added = partition.points.copy(), [], []
    for move in moves:
        point, side = partition.nearest(move.shifted)
        points[point] += side[:, None] * move.shifts
        point = partition.nearest(move.removed)[0]
        still_there = np.abs((unit(partition.points[point]) * unit(move.removed)).sum(axis=1)) > 0.99
        removed.append(point[still_there])
        added.append(partition.on_hull(move.added) * move.bulges[:, None])
    return np.vstack([np.delete(points, np.concatenate(removed), axis=0), *added])


@dataclass(frozen=True, eq=False)
class Drafted:
    partitions: list[tuple[Partition, Move | None]]  # a second one is a spare, in case the first is not new
    seconds: float


@dataclass(frozen=True, eq=False)
class Draft:
    parent: Solved
    rule: Rule
    pieces: int
    seed: tuple[int, ...]
    moves: tuple[Move, ...] = ()

    def __call__(self, setting: Setting) -> Drafted:
        began = time.perf_counter()
        return Drafted(self._partitions(setting), time.perf_counter() - began)

    def _partitions(self, setting: Setting) -> list[tuple[Partition, Move | None]]:
        parent, rng = parent_view(setting, self.parent, self.pieces), np.random.default_rng(self.seed)
        found: list[tuple[Partition, Move | None]] = []
        ascends = self.rule._ascends and setting.domain is None  # the ascent is written for the volume
        wanted = 1 if self.moves or self.rule._cost > 1 else 2
        for _ in range(4 * wanted):
            points = combined(self.parent.partition, self.moves) if self.moves else self._proposed(parent, rng)
            partition = None if points is None else self._trimmed(setting, parent, points, rng)
            if partition is None:
                continue
            move = Move.between(self.parent.partition, partition.points)
            if ascends:
                partition = ascended(parent, partition, self.pieces, rng)
            if partition.key != self.parent.partition.key:
                found.append((partition, move or None))
            if len(found) == wanted or ascends:
                break
        return found

    def _proposed(self, parent: Parent, rng: np.random.Generator) -> Array | None:
        try:
            points = self.rule.propose(parent, rng)
        except NumericalError:
            return None
        except Exception as error:
            if isinstance(error, OutOfTime) or type(self.rule).__module__.startswith("pwse_refine."):
                raise
            raise InputError(f"rules: {self.rule.name} raised {error!r}") from error
        if points is not None and (np.ndim(points) != 2 or np.shape(points)[1] != parent.points.shape[1]):
            raise InputError(f"rules: {self.rule.name} must propose points in rows, shaped like parent.points")
        return None if points is None or not len(points) or not np.isfinite(points).all() else np.array(points, float)

    def _trimmed(self, setting: Setting, parent: Parent, points: Array, rng: np.random.Generator) -> Partition | None:
        """Drop the parent's least missed points until the partition fits."""
        weights = dispensability(self.rule.worth(parent))
        for _ in range(len(points)):
            try:
                partition = Partition.over(points, setting.plant)[0]
            except NumericalError:
                return None
            if partition.fits(self.pieces):
                return partition
            points = partition.points
            old = (unit(points) @ unit(parent.points).T > 1 - 1e-12) @ weights
            if not old.any():
                return None
            points = np.delete(points, drawn(old, rng), axis=0)
        return None
