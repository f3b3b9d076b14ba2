"""A partition that the search may solve, and the edits that lead from one to the next."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.geometry import surgery
from pwse_refine.numerics.geometry.fan import Fan, mirror_rays, opposites
from pwse_refine.numerics.geometry.surgery import Patch
from pwse_refine.sets.fan_set import coordinate_section
from pwse_refine.sets.numbers import real_array

_LIFTED_CELLS = 4  # for each piece of the projection, at most
_THINNEST = 2e-4  # thinner cells amplify the solver's error past the verifier's tolerance
_FOLDED = 1e-3  # a cell that keeps less than this share of its volume counts as folded
_MOST_HALVINGS = 12  # of a turn that folds a cell
INSERT, REMOVE, FLIP, TURN = range(4)  # the numbers are stored


@dataclass(frozen=True, eq=False)
class Edit:
    """One local change of a partition. It is placed by direction, so it can be made again on a similar one.

    Examples:
        >>> edits = [pwse_refine.Edit.remove([0, 1]), pwse_refine.Edit.insert([1, 1])]
    """

    kind: int
    at: Array
    by: Array

    @staticmethod
    def insert(y: ArrayLike) -> Edit:
        """Add a ray along y.

        Args:
            y: A direction, in the coordinates of `Parent.rays`.

        Returns:
            The edit.

        Examples:
            >>> edit = pwse_refine.Edit.insert([1, 1])
        """
        return Edit._of(INSERT, y)

    @staticmethod
    def remove(y: ArrayLike) -> Edit:
        """Remove the ray nearest to y.

        Args:
            y: A direction, in the coordinates of `Parent.rays`.

        Returns:
            The edit.

        Examples:
            >>> edit = pwse_refine.Edit.remove([1, 1])
        """
        return Edit._of(REMOVE, y)

    @staticmethod
    def flip(y: ArrayLike) -> Edit:
        """Flip the wall nearest to y.

        Args:
            y: A direction, in the coordinates of `Parent.rays`.

        Returns:
            The edit.

        Examples:
            >>> edit = pwse_refine.Edit.flip([1, 1])
        """
        return Edit._of(FLIP, y)

    @staticmethod
    def turn(y: ArrayLike, by: ArrayLike) -> Edit:
        """Turn the ray nearest to y.

        Args:
            y: A direction, in the coordinates of `Parent.rays`.
            by: A small vector that is added to the unit ray.

        Returns:
            The edit.

        Examples:
            >>> edit = pwse_refine.Edit.turn([1, 0], by=[0, 0.05])
        """
        return Edit._of(TURN, y, by)

    @staticmethod
    def _of(kind: int, y: ArrayLike, by: ArrayLike | None = None) -> Edit:
        at = unit(real_array(y, "y", (None,)))
        return Edit(kind, at, np.zeros(len(at)) if by is None else real_array(by, "by", (len(at),)))


@dataclass(frozen=True, eq=False)
class EditableFan(Fan):
    """A fan that the search may solve. Each edit returns a new one, and keeps the problem's symmetry."""

    pieces: int  # of the exported set, which has fewer than the cells if the model is lifted

    def __reduce__(self) -> tuple[Any, ...]:
        """Travel without the cached tables."""
        return EditableFan, (self.rays, self.cells, self.pieces)

    @staticmethod
    def of(fan: Fan | None, fan_problem: FanProblem) -> EditableFan | None:
        """None if the fan is of no use to the program."""
        if fan is None or fan.thinness < _THINNEST or (fan.across < 0).any():
            return None
        if fan_problem.symmetric and mirror_rays(fan) is None:
            return None
        editable = EditableFan(fan.rays, fan.cells, len(np.unique(coordinate_section(fan, fan_problem.states)[1])))
        vars(editable).update(H=fan.H, across=fan.across)  # cached tables, which the same cells share
        return editable

    def fits(self, pieces: int) -> bool:
        return self.pieces <= pieces and len(self.cells) <= _LIFTED_CELLS * pieces

    def spare_cells(self, pieces: int) -> float:
        """Roughly how many more fit, at the present number of cells to a piece."""
        return (pieces - self.pieces) * len(self.cells) / self.pieces

    def edited(self, edits: Iterable[Edit], fan_problem: FanProblem, pieces: int | None = None) -> EditableFan:
        """Make each edit that can be made, within `pieces` if that is given. Turns come last, together."""
        edits = list(edits)
        turns = [edit for edit in edits if edit.kind == TURN]
        partition = self._patched([edit for edit in edits if edit.kind != TURN], fan_problem, pieces)
        if not turns:
            return partition
        field = np.zeros(partition.rays.shape)
        ray = (np.array([edit.at for edit in turns]) @ partition.rays.T).argmax(axis=1)
        np.add.at(field, ray, [edit.by for edit in turns])
        if fan_problem.symmetric:
            field = field - field[opposites(partition.rays)]
        return partition.turned(field, fan_problem)

    def _patched(self, edits: list[Edit], fan_problem: FanProblem, pieces: int | None) -> EditableFan:
        """In passes: an edit that meets an earlier one waits for the next. One that saves cells always fits."""
        partition = self
        sides = 1 + fan_problem.symmetric
        while edits:
            mirror = partition.mirrors(fan_problem)
            taken = np.zeros(len(mirror), bool)
            chosen = list[tuple[Edit, Patch]]()
            waiting = list[Edit]()
            room = np.inf if pieces is None else partition.spare_cells(pieces)
            for edit, patch in zip(edits, _patches(partition, edits), strict=True):
                if patch is None or sides * patch.growth > max(room, -1) or patch.thinness(partition) < _THINNEST:
                    continue
                if taken[patch.gone].any():
                    waiting.append(edit)
                elif not (fan_problem.symmetric and np.isin(mirror[patch.gone], patch.gone).any()):
                    taken[patch.gone] = taken[mirror[patch.gone]] = True
                    room -= sides * patch.growth
                    chosen.append((edit, patch))
            if not chosen:
                break
            new = partition.with_patches([patch for _, patch in chosen], fan_problem)
            if new is not None and (pieces is None or new.fits(pieces)):
                partition = new
            elif len(chosen) > 1:  # cells are not pieces where the model is lifted, so only trying tells
                for edit, _ in chosen:
                    partition = partition._patched([edit], fan_problem, pieces)  # noqa: SLF001
            edits = waiting
        return partition

    def turned(self, turns: Array, fan_problem: FanProblem) -> EditableFan:
        """As much of the turn as leaves every cell upright. Only the rays of cells that would fold are held back."""
        before = np.linalg.det(self.R)
        for _ in range(_MOST_HALVINGS):
            new = surgery.turned(self, turns)
            folded = np.linalg.det(new.R) / before < _FOLDED
            if not folded.any():
                folded = np.linalg.norm(new.H, axis=2).max(axis=1) > 1 / _THINNEST
            if not folded.any():
                return EditableFan.of(new, fan_problem) or self
            held = np.isin(np.arange(len(turns)), self.cells[folded])
            if fan_problem.symmetric:
                held |= held[opposites(self.rays)]
            turns = np.where(held[:, None], turns / 2, turns)
        return self

    def apart(self, edits: list[Edit], fan_problem: FanProblem, thinnest: float) -> list[Patch]:
        """The patches of the edits that can be made and meet no earlier one. Any choice of them makes a fan."""
        mirror = self.mirrors(fan_problem)
        taken = np.zeros(len(self.cells), bool)
        chosen = []
        for patch in filter(None, _patches(self, edits) if edits else ()):
            meets = taken[patch.gone].any() or (fan_problem.symmetric and np.isin(mirror[patch.gone], patch.gone).any())
            if not meets and patch.thinness(self) >= thinnest:
                taken[patch.gone] = taken[mirror[patch.gone]] = True
                chosen.append(patch)
        return chosen

    def saving(self, edits: list[Edit]) -> list[Edit]:
        """Those that would leave fewer cells."""
        patches = _patches(self, edits) if edits else ()
        return [edit for edit, patch in zip(edits, patches, strict=True) if patch and patch.growth < 0]

    def mirrors(self, fan_problem: FanProblem) -> Array:
        """For each cell, the one that changes with it."""
        return surgery.mirror_cells(self) if fan_problem.symmetric else np.arange(len(self.cells))

    def with_patches(self, patches: list[Patch], fan_problem: FanProblem) -> EditableFan | None:
        return EditableFan.of(surgery.patched(self, patches, fan_problem.symmetric), fan_problem) if patches else self


def _patches(fan: Fan, edits: list[Edit]) -> Iterator[Patch | None]:
    walls = surgery.nearest_walls(fan, np.array([edit.at for edit in edits]))
    for edit, cell, slot in zip(edits, *walls, strict=True):
        if edit.kind == INSERT:
            yield surgery.insertion(fan, edit.at)
        elif edit.kind == FLIP:
            yield surgery.flip(fan, cell, slot)
        else:
            yield surgery.removal(fan, int((fan.rays @ edit.at).argmax()))
