"""What stands between the controller and the plant: past inputs that must be remembered, and a fixed gain.

Each step takes a system and returns another of the same form, so that no solver needs to know of them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact.enclosures import Enclosure
from pwse_refine.problem import values
from pwse_refine.problem.limits import Limits, read_limits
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


def with_memory(system: System, delay: int, change: Limits) -> System:
    """Append past inputs to the state, newest first. The plant and its outputs see the input of `delay` steps ago."""
    (n, m) = system.modes[0].B.shape
    depth = max(delay, int(len(change.h) > 0))
    if not depth:
        return system
    size = n + m * depth
    field = "input.delay" if delay else "input.change_upper"
    values.check_count(size, values.MOST_STATES, field, "states with the past inputs")
    past = [tuple(f"{name}(k-{age + 1})" for name in system.input.names) for age in range(depth)]
    names = system.state.names + sum(past, ())
    pair_names = names + system.input.names
    axes = np.eye(size + m)
    x = axes[:n]
    stored = axes[n:size]
    u = axes[size:]
    acting = acting_pair(n, size, m, delay)[n:]
    queue = np.vstack([u, stored[:-m]])
    modes = []
    for mode in system.modes:
        step = Enclosure.joined([mode.exact_A @ x + mode.exact_B @ acting, queue])
        padding = np.eye(size, n)
        modes.append(Mode.of(step[:, :size], step[:, size:], padding @ mode.exact_offset, padding @ mode.exact_E))
    state = system.state.through(x[:, :size], names)
    for own, rows in zip(past, np.split(stored, depth), strict=True):
        renamed = read_limits({**system.input.table, "names": own}, "input", m)
        state &= renamed.through(rows[:, :size], names)
    longer = System(tuple(modes), state, system.input, no_limits(pair_names))
    outputs = system.joint.through(np.vstack([x, acting]), pair_names)
    return longer.limited(outputs & change.through(u - stored[:m], pair_names))


def acting_pair(n: int, size: int, m: int, delay: int) -> Array:
    """From the longer state, of that size, and the input, to the plant's own state and the input that acts on it."""
    axes = np.eye(size + m)
    return np.vstack([axes[:n], axes[size - m : size] if delay else axes[size:]])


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
