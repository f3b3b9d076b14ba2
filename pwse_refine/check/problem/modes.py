"""The modes of a plant, exactly and as their nearest floats; and a system, which is modes with their limits."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arithmetic import Array, Enclosure, rational, rounded
from .limits import Limits, no_limits

Matrix = Enclosure | Array


@dataclass(frozen=True, eq=False)
class Mode:
    """`x+ = Ax + Bu + offset + Ew`, with m inputs. `step` encloses the matrix `[A, B, offset, E]`."""

    step: Enclosure
    m: int

    @staticmethod
    def of(A: Matrix, B: Matrix, offset: Matrix, E: Matrix) -> Mode:
        return Mode(Enclosure.joined([A, B, offset[:, None], E], axis=1), Enclosure.of(B).mid.shape[1])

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


@dataclass(frozen=True, eq=False)
class System:
    modes: tuple[Mode, ...]
    state: Limits
    input: Limits
    joint: Limits  # on (x, u)
    continuous: tuple[Array, ...] = ()  # matrices such that each subspace that they all keep, every plant keeps

    def rows_on_input(self) -> tuple[Array, Array, Array]:
        """The input and joint limits together, as rationals in `on_state x + on_input u <= room`."""
        n = len(self.state.names)
        on_input_alone = np.c_[np.zeros((len(self.input.h), n), int), self.input.exact_H]
        on_state, on_input = np.hsplit(rational(np.vstack([on_input_alone, self.joint.exact_H])), [n])
        return on_state, on_input, rational(np.r_[self.input.h, self.joint.h])

    def limited(self, pairs: Limits) -> System:
        """With more limits on (x, u). Those that u does not enter are limits on the state."""
        n = len(self.state.names)
        pairs = pairs.without_empty_rows("output: nothing satisfies")
        on_input = np.asarray(pairs.H[:, n:].any(axis=1))
        on_state = pairs[~on_input].through(np.eye(len(pairs.names), n), self.state.names)
        return replace(self, state=self.state & on_state, joint=self.joint & pairs[on_input])


def closed(system: System, K: Array) -> System:
    """Under `u = Kx` there is no input left, and its limits bind the state."""
    n = K.shape[1]
    names = system.state.names
    modes = tuple(
        Mode.of(mode.exact_A + mode.exact_B @ K, np.zeros((n, 0)), mode.exact_offset, mode.exact_E)
        for mode in system.modes
    )
    rows = system.input.through(K, names) & system.joint.through(np.vstack([np.eye(n), K]), names)
    rows = rows.without_empty_rows("system.gain: it never satisfies")
    return System(modes, system.state, no_limits(()), no_limits(names)).limited(rows)
