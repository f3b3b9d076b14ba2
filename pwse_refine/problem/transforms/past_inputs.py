"""A delay, or a limit on the input's change: the past inputs become states."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact.enclosures import Enclosure
from pwse_refine.problem import values
from pwse_refine.problem.limits import Limits, NodeLimits, read_limits
from pwse_refine.problem.loops import System, no_limits
from pwse_refine.problem.modes import Mode
from pwse_refine.problem.reading.statement import past_inputs
from pwse_refine.problem.transforms.draft import Draft


def with_past_inputs(draft: Draft) -> Draft:
    delay = draft.statement.delay
    system = _lengthened(draft.system, delay, draft.statement.change)
    node_limits = tuple(_on_longer_state(at, system, delay) for at in draft.node_limits)
    return replace(draft, system=system, node_limits=node_limits)


def _on_longer_state(at: NodeLimits, longer: System, delay: int) -> NodeLimits:
    """Rows that the input does not enter become limits on the state."""
    n = len(at.state.names)
    size, m = longer.modes[0].B.shape
    names = longer.joint.names
    state = at.state.through(np.eye(n, size), longer.state.names)
    pairs = at.joint.through(_acting_pair(n, size, m, delay), names)
    node = System((), state, at.input, no_limits(names)).limited(pairs)
    return NodeLimits(node.state, node.input, node.joint)


def _lengthened(system: System, delay: int, change: Limits) -> System:
    """Append past inputs to the state, newest first. The plant and its outputs see the input of `delay` steps ago."""
    (n, m) = system.modes[0].B.shape
    depth = past_inputs(delay, change)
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
    acting = _acting_pair(n, size, m, delay)[n:]
    queue = np.vstack([u, stored[:-m]])
    modes = []
    for mode in system.modes:
        step = Enclosure.joined([mode.exact_A @ x + mode.exact_B @ acting, queue])
        padding = np.eye(size, n)
        modes.append(Mode.of(step[:, :size], step[:, size:], padding @ mode.exact_offset, padding @ mode.exact_E))
    state = system.state.through(x[:, :size], names)
    for past_names, rows in zip(past, np.split(stored, depth), strict=True):
        renamed = read_limits({**system.input.table, "names": past_names}, "input", m)
        state &= renamed.through(rows[:, :size], names)
    longer = System(tuple(modes), state, system.input, no_limits(pair_names))
    outputs = system.joint.through(np.vstack([x, acting]), pair_names)
    return longer.limited(outputs & change.through(u - stored[:m], pair_names))


def _acting_pair(n: int, size: int, m: int, delay: int) -> Array:
    """From the longer state, of that size, and the input, to the plant's own state and the input that acts on it."""
    axes = np.eye(size + m)
    return np.vstack([axes[:n], axes[size - m : size] if delay else axes[size:]])
