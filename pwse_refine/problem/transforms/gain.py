"""The key `gain`: a fixed feedback `u = Kx` closes the loop."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.limits import NodeLimits
from pwse_refine.problem.loops import System, closed
from pwse_refine.problem.transforms.draft import Draft


def with_closed_loop(draft: Draft) -> Draft:
    K = draft.statement.gain
    if K is None:
        return draft
    unweighted = len(draft.system.state.names) - K.shape[1]  # the past inputs, if K leaves them out
    gain = np.pad(K, ((0, 0), (0, unweighted)))
    system = closed(draft.system, gain)
    node_limits = tuple(_under_gain(at, gain) for at in draft.node_limits)
    return replace(draft, system=system, node_limits=node_limits, gain=gain, open_loop=draft)


def _under_gain(at: NodeLimits, gain: Array) -> NodeLimits:
    node = closed(System((), at.state, at.input, at.joint), gain)
    return NodeLimits(node.state, node.input, node.joint)
