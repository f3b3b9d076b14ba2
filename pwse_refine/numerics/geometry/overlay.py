"""Which cells of a fan the image of a cone can meet."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from pwse_refine.numerics.arrays import Array, chunks
from pwse_refine.numerics.geometry.fan import Fan

_BEHIND = 1e-11  # a value of a wall that rounding does not explain
_ENTRIES_AT_ONCE = 8_000_000


class Overlay:
    """The images of some rays, with one bit for each wall of the target fan that they lie behind.

    A cone's image misses a cell if all its rays lie behind one wall, which is a bitwise AND.
    """

    def __init__(self, images: Array, target: Fan) -> None:
        count, n = target.cells.shape
        kind = np.uint8 if n <= 8 else np.uint32
        self._behind = np.zeros((len(images), count), kind)
        for slot in range(n):
            self._behind |= (images @ target.H[:, slot].T < -_BEHIND) * kind(1 << slot)

    def pairs(self, faces: Array) -> tuple[Array, Array]:
        """Each (face, target cell) that no wall of the cell separates. A face is a row of ray indices."""
        batches = []
        for part in chunks(len(faces), self._behind.shape[1], _ENTRIES_AT_ONCE):
            apart = self._behind[faces[part, 0]]
            for column in faces[part].T[1:]:
                apart &= self._behind[column]
            face, cell = np.nonzero(apart == 0)
            batches.append((face + part.start, cell))
        return np.concatenate([face for face, _ in batches]), np.concatenate([cell for _, cell in batches])


def may_meet(side: Array, floor: float) -> Array:
    """The simplices that may meet their cell. `side` has, for each, the value of every wall at every corner.

    One is left out if a wall, or a convex blend of two, is below `floor` at all its corners. Single walls alone leave
    twenty times too many in four dimensions. The blend is only a guess until it is checked.
    """
    side = np.ascontiguousarray(side.transpose(1, 2, 0)) - floor
    left = np.flatnonzero(~(side.max(axis=1) < 0).any(axis=0))
    for first, second in combinations(side, 2):
        a = first.take(left, axis=1)
        b = second.take(left, axis=1)
        crossing = a / np.where(a == b, 1, a - b)
        share = (np.where(a >= 0, crossing, 0).max(axis=0) + np.where(b >= 0, crossing, 1).min(axis=0)).clip(0, 2) / 2
        left = left[~((1 - share) * a + share * b < 0).all(axis=0)]
    return left


def halved(corners: Array, side: Array) -> Array:
    """Divide each simplex where `side`, linear and of both signs at its corners, is zero on one edge.

    All first halves come first, then all second halves.
    """
    rows = np.arange(len(side))
    top = side.argmax(axis=1)
    bottom = side.argmin(axis=1)
    share = (side[rows, top] / (side[rows, top] - side[rows, bottom]))[:, None]
    halves = np.stack([corners, corners])
    halves[0, rows, bottom] = halves[1, rows, top] = (1 - share) * corners[rows, top] + share * corners[rows, bottom]
    return halves.reshape(-1, *corners.shape[1:])
