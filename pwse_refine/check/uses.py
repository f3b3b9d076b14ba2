"""What a tube and the C filter rely on. Each is the usual claim, for another problem."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from gmpy2 import mpq

from .arithmetic import Array, Enclosure, product, rational, rounded, rounded_up
from .errors import require
from .problem import AnyProblem, Limits, Mode, NodeLimits, System, closed, no_limits
from .sampling.hold import with_more_disturbances
from .sets import Inequalities, Product, StatedSet, WithLines
from .tables import Entries


def error_problem(plant: AnyProblem, tube: Entries) -> AnyProblem:
    """Under `u = v + gain (x - z)`, the error `e = x - z` to a nominal plant obeys `e+ = (A + B gain) e + Ew`.

    A set of errors that is safe for this takes at most its loss from each of the plant's limits. So x and u keep those
    while z and v keep them less the `losses`. The nominal plant must take the same mode as the true one.
    """
    require(plant.is_plain and not plant.continuous, "a tube needs discrete time, and modes in any order")
    require(plant.disturbance.varies, "a tube needs a disturbance")
    tube.allow_only("gain", "H", "h", "losses")
    gain = tube.floats("gain", plant.m, plant.n)
    pairs = limits_on_pairs(plant.system)
    limits = replace(pairs, h=tube.floats("losses", len(pairs.h)), outer=None)
    zero = np.zeros(plant.n)
    modes = tuple(Mode.of(mode.exact_A, mode.exact_B, zero, mode.exact_E) for mode in plant.system.modes)
    system = System(modes, no_limits(plant.state.names), no_limits(plant.input.names), limits)
    return plant.derived(closed(system, gain), contraction=None, measured=False)


def limits_on_pairs(system: System) -> Limits:
    """On (x, u): the limits on the state, on the input, and on both, in that order."""
    names = system.state.names + system.input.names
    on_x, on_u = np.split(np.eye(len(names)), [len(system.state.names)])
    return system.state.through(on_x, names) & system.input.through(on_u, names) & system.joint


def with_room(problem: AnyProblem, sets: Sequence[StatedSet], room: float, extent: Array) -> AnyProblem:
    """Sets that are safe for this leave the plant room: from each state, some input reaches a gauge of `1 - room`.

    Each set must lie within `extent` of its centre, and a box of `room` times that joins the disturbance. So the next
    state plus `room` times the set lies in the set. An extent of zero says that the axis is a line of every set.
    """
    states = np.flatnonzero(extent)
    axes = np.eye(problem.n)[states]
    require(all(_is_line(stated, int(k)) for stated in sets for k in np.flatnonzero(extent == 0)), "an axis is no line")
    widths = rounded(rounded_up(rational(extent[states]) * mpq(room)))
    modes = tuple(Mode(Enclosure.joined([mode.step, axes.T], axis=1), mode.m) for mode in problem.system.modes)
    ranges = with_more_disturbances(problem.disturbance.limits, [f"rounding {k}" for k in states], widths)
    rows = np.vstack([axes, -axes])
    box = Limits(rows, np.tile(extent[states], 2), ("its extent",) * len(rows), problem.state.names)
    boxes = [box.tightened(-product(rows, stated.center)) for stated in sets]
    system = replace(problem.system, modes=modes)
    if problem.is_plain:
        return problem.derived(replace(system, state=system.state & boxes[0]), disturbance=ranges, contraction=None)
    nodes = problem.node_limits or [NodeLimits.none_for(system.state, system.input)] * len(boxes)
    node_limits = tuple(replace(at, state=at.state & box) for at, box in zip(nodes, boxes, strict=True))
    return problem.derived(system, disturbance=ranges, contraction=None, node_limits=node_limits)


def _is_line(stated: StatedSet, axis: int) -> bool:
    if isinstance(stated, Product):
        return any(_is_line(part, list(states).index(axis)) for states, part in stated.factors if axis in states)
    if isinstance(stated, WithLines):
        return not stated.quotient.exact_M[:, axis].any()
    return isinstance(stated, Inequalities) and not stated.H[:, axis].any()
