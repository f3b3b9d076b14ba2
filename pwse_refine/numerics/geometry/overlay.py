"""Which cells of a fan the image of a cone can meet."""

from __future__ import annotations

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
