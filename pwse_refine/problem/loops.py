"""A system with its limits, and its closed loop under a fixed gain."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.limits import Limits
from pwse_refine.problem.modes import Mode


@dataclass(frozen=True, eq=False)
class System:
    modes: tuple[Mode, ...]
    state: Limits
    input: Limits
    joint: Limits  # on (x, u)
    continuous: tuple[Array, ...] = ()  # matrices such that each subspace that they all keep, every plant keeps

    def limited(self, pairs: Limits) -> System:
        """With more limits on (x, u). Those that u does not enter are limits on the state."""
        n = len(self.state.names)
        if (~pairs.H.any(axis=1) & (pairs.h < 0)).any():
            raise InputError(f"output: nothing satisfies {pairs[~pairs.H.any(axis=1) & (pairs.h < 0)].labels[0]}")
        on_input = np.asarray(pairs.H[:, n:].any(axis=1))
        on_state = pairs[pairs.H.any(axis=1) & ~on_input].through(np.eye(len(pairs.names), n), self.state.names)
        return replace(self, state=self.state & on_state, joint=self.joint & pairs[on_input])


def no_limits(names: tuple[str, ...]) -> Limits:
    return Limits(np.zeros((0, len(names))), np.zeros(0), (), names)


def closed(system: System, K: Array) -> System:
    """Under `u = Kx` there is no input left, and its limits bind the state."""
    n = K.shape[1]
    names = system.state.names
    modes = tuple(
        Mode.of(mode.exact_A + mode.exact_B @ K, np.zeros((n, 0)), mode.exact_offset, mode.exact_E)
        for mode in system.modes
    )
    rows = under_gain(system.input, K, names) & under_gain(system.joint, np.vstack([np.eye(n), K]), names)
    return System(modes, system.state, no_limits(()), no_limits(names)).limited(rows)


def under_gain(limits: Limits, K: Array, names: tuple[str, ...]) -> Limits:
    """Limits on `Kx`, as limits on the states with these names."""
    rows = limits.through(K, names)
    is_empty = np.asarray(~rows.H.any(axis=1))
    if (is_empty & (rows.h < 0)).any():
        raise InputError(f"system.gain: it never satisfies {rows[is_empty & (rows.h < 0)].labels[0]}")
    return rows[~is_empty]
