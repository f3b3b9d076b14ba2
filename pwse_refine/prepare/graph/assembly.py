"""One sparse cone program from many small parts, each of which sees a few of the unknowns."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import scipy.sparse as sp

from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.solvers.conic import Block


class Assembly:
    def __init__(self) -> None:
        self.width = 0
        self._parts: dict[tuple[str, int], list[tuple[Any, Array, Array]]] = defaultdict(list)

    def unknowns(self, count: int) -> Array:
        """The columns of so many new ones."""
        self.width += count
        return np.arange(self.width - count, self.width)

    def add(self, block: Block, columns: Array) -> None:
        """The block's own columns stand for these. One that is named twice gets the sum."""
        size = block.size if block.kind in ("semidefinite", "exponential") else 0
        self._parts[block.kind, size].append((sp.coo_matrix(block.matrix), columns, block.constant))

    def blocks(self) -> list[Block]:
        """One for each kind and size of cone, in the order in which they first came."""
        blocks = []
        for (kind, size), parts in self._parts.items():
            firsts = np.cumsum([0, *(len(constant) for _, _, constant in parts)])
            rows = np.concatenate([first + matrix.row for first, (matrix, _, _) in zip(firsts, parts, strict=False)])
            columns = np.concatenate([places[matrix.col] for matrix, places, _ in parts])
            entries = np.concatenate([matrix.data for matrix, _, _ in parts])
            whole = sp.csr_matrix((entries, (rows, columns)), (firsts[-1], self.width))
            constants = np.concatenate([constant for _, _, constant in parts])
            blocks.append(Block(kind, size or int(firsts[-1]), whole, constants))
        return blocks
