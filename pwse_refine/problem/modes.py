"""One mode of a plant: its exact matrices for the proofs, and their nearest floats for the solvers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact.enclosures import Enclosure
from pwse_refine.numerics.exact.rationals import rounded

Matrix = Enclosure | Array


@dataclass(frozen=True, eq=False)
class Mode:
    """`x+ = Ax + Bu + offset + Ew`, with m inputs. `step` encloses the matrix `[A, B, offset, E]`."""

    step: Enclosure
    m: int

    @staticmethod
    def of(A: Matrix, B: Matrix, offset: Matrix, E: Matrix) -> Mode:
        return Mode(Enclosure.joined([A, B, offset[:, None], E], axis=1), Enclosure.of(B).mid.shape[1])

    def disturbed(self, scales: Array | float) -> Mode:
        """With each column of E times its scale."""
        return Mode.of(self.exact_A, self.exact_B, self.exact_offset, self.exact_E * scales)

    @property
    def n(self) -> int:
        return len(self.step.mid)

    @property
    def exact_A(self) -> Enclosure:
        return self.step[:, : self.n]

    @property
    def exact_B(self) -> Enclosure:
        return self.step[:, self.n : self.n + self.m]

    @property
    def exact_offset(self) -> Enclosure:
        return self.step[:, self.n + self.m]

    @property
    def exact_E(self) -> Enclosure:
        return self.step[:, self.n + self.m + 1 :]

    @cached_property
    def A(self) -> Array:
        return np.ascontiguousarray(self.exact_A.nearest_floats())

    @cached_property
    def B(self) -> Array:
        return np.ascontiguousarray(self.exact_B.nearest_floats())

    @cached_property
    def offset(self) -> Array:
        return rounded(self.exact_offset.mid)

    @cached_property
    def E(self) -> Array:
        return np.ascontiguousarray(self.exact_E.nearest_floats())

    @cached_property
    def is_rounded(self) -> bool:
        """Whether the floats differ from the true matrices."""
        floats = np.c_[self.A, self.B, self.offset, self.E]
        return not self.step.is_exact or bool((self.step.mid != floats).any())
