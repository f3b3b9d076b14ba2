"""The key `noise`: the controller sees `y = x + v`, so the problem is posed for y.

Then `y+ = Ay + Bu + offset + Ew - Av + v+`. The noise of this sample and that of the next join the disturbance, and
each limit on x is tightened by the noise. That forgets that one step's v+ is the next step's v, which is safe.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact.enclosures import Enclosure
from pwse_refine.problem.disturbances import summands_of, support
from pwse_refine.problem.limits import Limits, NodeLimits
from pwse_refine.problem.loops import System
from pwse_refine.problem.modes import Mode
from pwse_refine.problem.transforms.draft import Draft


def as_measured(draft: Draft) -> Draft:
    noise = draft.statement.noise
    if noise is None:
        return draft
    system, disturbance_range = _measured_system(draft.system, draft.disturbance_range, noise)
    node_limits = tuple(
        NodeLimits(_on_measurement(at.state, noise), at.input, _on_measurement(at.joint, noise))
        for at in draft.node_limits
    )
    return replace(draft, system=system, disturbance_range=disturbance_range, node_limits=node_limits)


def _measured_system(system: System, disturbance: Limits, noise: Limits) -> tuple[System, Limits]:
    """The system of the measured state, and the range of its disturbance `(w, v, v+)`."""
    n = len(noise.names)
    summands_of(noise, "noise")  # it must be bounded, even where no limit asks
    state = _on_measurement(system.state, noise)
    joint = _on_measurement(system.joint, noise)
    _require_room(state)
    modes = tuple(
        Mode(Enclosure.joined([mode.step, mode.exact_A * -1, np.eye(n)], axis=1), mode.m) for mode in system.modes
    )
    names = (*disturbance.names, *(f"{when} {name}" for when in ("noise", "next noise") for name in noise.names))
    w, now, later = np.split(np.eye(len(names)), [len(disturbance.names), len(names) - n])
    whole = disturbance.through(w, names) & noise.through(now, names) & noise.through(later, names)
    return replace(system, modes=modes, state=state, joint=joint), whole


def _on_measurement(limits: Limits, noise: Limits) -> Limits:
    """Limits on y, or on (y, u), that keep x within its own."""
    if not len(limits.h):
        return limits
    return limits.tightened(support(summands_of(noise, "noise"), -limits.exact_H[:, : len(noise.names)]))


def _require_room(state: Limits) -> None:
    """Between each limit and its opposite."""
    row_of: dict[tuple[float, ...], int] = {}
    for k, row in enumerate(state.H):
        opposite = row_of.get(_key(-row))
        if opposite is not None and state.h[k] + state.h[opposite] <= 0:
            raise InputError(
                f"noise: it is too large; no measurement shows that {state.labels[opposite]} and {state.labels[k]}"
            )
        row_of[_key(row)] = k


def _key(row: Array) -> tuple[float, ...]:
    return tuple(row.tolist())
