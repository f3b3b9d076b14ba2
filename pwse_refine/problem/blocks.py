"""The blocks of states that no dynamics or limit couples."""

from __future__ import annotations

import numpy as np

from pwse_refine.check.arithmetic.polyhedra import independent_blocks
from pwse_refine.check.lemmas.blocks import ties
from pwse_refine.check.problem.posed import PosedProblem
from pwse_refine.numerics.arrays import Array


def state_blocks(problem: PosedProblem, rows: Array | None = None) -> list[Array]:
    """The states of each block. `rows` on x tie states too."""
    more = np.zeros((0, problem.n)) if rows is None else rows
    blocks = independent_blocks(np.vstack([ties(problem), np.pad(more, ((0, 0), (0, problem.m)))]))
    return [block[block < problem.n] for block in blocks if block[0] < problem.n]
