"""From a statement to the problem that sets are proved for. A set that is safe after a transform is safe before it.

Their order is `in_discrete_time`, `open_loop`, `closed_loop`.
"""

from dataclasses import dataclass, replace

import numpy as np

from .arithmetic import Array, Enclosure
from .errors import InputError
from .problem import (
    Ask,
    Disturbance,
    Limits,
    Mode,
    NodeLimits,
    Plant,
    PosedProblem,
    Statement,
    System,
    closed,
    counts_as_mode_known,
    limits_of,
    no_limits,
    summands_of,
    support,
)
from .sampling.between import AddedLimits, added_limits
from .sampling.gusts import Changes, Gusts
from .sampling.hold import sampled_plant
from .tables import Entries


@dataclass(frozen=True, eq=False)
class Draft:
    """A problem part of the way along. A run store keeps `sampled`, `added` and `changes`."""

    statement: Statement
    sampled: Plant  # the plant at its samples, before any other transform
    system: System
    disturbance: Limits
    node_limits: tuple[NodeLimits, ...]  # empty if no node has limits of its own
    added: AddedLimits | None = None
    changes: Changes | None = None


def in_discrete_time(statement: Statement, ask: Ask) -> Draft:
    """The time between samples needs all the stated limits, and the plant's true state. So it comes first."""
    draft = with_stated_limits(statement, sampled_plant(statement, ask) if statement.hold_period else statement.plant)
    if not statement.between_samples:
        return draft
    added = added_limits(statement, draft.system, draft.node_limits, ask)
    if statement.is_held:
        return with_additions(draft, added, None)
    gusts = Gusts(statement, draft.sampled)
    return with_additions(draft, added, gusts.changes(ask("gusts", gusts)))


def with_stated_limits(statement: Statement, plant: Plant) -> Draft:
    """Limits on `Cx + Du` are limits on (x, u)."""
    names = statement.state.names + statement.input.names
    system = System(plant.modes, statement.state, statement.input, no_limits(names), plant.continuous)
    if statement.output:
        matrix, limits = statement.output
        system = system.limited(limits.through(matrix, names))
    has_node_limits = any(len(limits.h) for at in statement.node_limits for limits in at.parts)
    return Draft(statement, plant, system, plant.disturbance, statement.node_limits if has_node_limits else ())


def with_additions(draft: Draft, added: AddedLimits, changes: Changes | None) -> Draft:
    """With these limits and this disturbance at the samples, the plant is safe at all times."""
    plant = draft.sampled if changes is None else changes.applied_to(draft.sampled)
    system = added.applied_to(replace(draft.system, modes=plant.modes))
    node_limits = draft.node_limits
    if any(len(rows.h) for rows in added.at_nodes):
        before = node_limits or (NodeLimits.none_for(system.state, system.input),) * len(added.at_nodes)
        node_limits = tuple(replace(before[k], joint=rows.only_inner()) for k, rows in enumerate(added.at_nodes))
    return Draft(draft.statement, draft.sampled, system, plant.disturbance, node_limits, added, changes)


def open_loop(draft: Draft, ask: Ask) -> PosedProblem:
    """Further limits on the state only ask for more. They keep an unstable line from running away."""
    statement = draft.statement
    further = limits_of(ask("further limits", draft), "state", len(statement.state.names))
    draft = replace(draft, system=replace(draft.system, state=draft.system.state & further))
    if statement.noise is not None:
        draft = _as_measured(draft, statement.noise)
    draft = _with_past_inputs(draft)  # after the noise, since the controller knows its past inputs exactly
    disturbance = Disturbance.of(draft.system.modes, draft.disturbance, statement.plant.measured)
    if statement.contraction and disturbance.varies:
        raise InputError(
            "contraction: under a disturbance no input takes the gauge down near the centre; leave one out"
        )
    return PosedProblem(
        system=draft.system,
        disturbance=disturbance,
        mode_known=counts_as_mode_known(statement.mode_known, draft.system, statement.graph),
        continuous=statement.stays_continuous,
        stated_graph=statement.graph,
        node_limits=draft.node_limits,
        contraction=statement.contraction,
        contracts_inside=True,
        center=None,
    )


def closed_loop(problem: PosedProblem, K: Array | None) -> PosedProblem:
    """Under `u = Kx`."""
    if K is None:
        return problem
    gain = whole_gain(K, problem.n)
    nodes = [closed(System((), *at.parts), gain) for at in problem.node_limits]
    node_limits = tuple(NodeLimits(node.state, node.input, node.joint) for node in nodes)
    return problem.derived(closed(problem.system, gain), center=problem.center, node_limits=node_limits)


def whole_gain(K: Array, size: int) -> Array:
    """Past inputs that K leaves out get no weight."""
    return np.pad(K, ((0, 0), (0, size - K.shape[1])))


def _as_measured(draft: Draft, noise: Limits) -> Draft:
    """The controller sees `y = x + v`, so the problem is posed for y. Each limit on x is tightened by the noise.

    Then `y+ = Ay + Bu + offset + Ew - Av + v+`, so the disturbance is `(w, v, v+)`. That forgets that one step's v+ is
    the next step's v, which is safe.
    """
    n = len(noise.names)
    summands = summands_of(noise, "noise")

    def on_y(limits: Limits) -> Limits:
        return limits.tightened(support(summands, -limits.exact_H[:, :n])) if len(limits.h) else limits

    system = draft.system
    modes = tuple(Mode(Enclosure.joined([mode.step, mode.exact_A * -1, np.eye(n)], 1), mode.m) for mode in system.modes)
    names = (*draft.disturbance.names, *(f"{when} {name}" for when in ("noise", "next noise") for name in noise.names))
    w, now, later = np.split(np.eye(len(names)), [len(names) - 2 * n, len(names) - n])
    return replace(
        draft,
        system=replace(system, modes=modes, state=on_y(system.state), joint=on_y(system.joint)),
        disturbance=draft.disturbance.through(w, names) & noise.through(now, names) & noise.through(later, names),
        node_limits=tuple(NodeLimits(on_y(at.state), at.input, on_y(at.joint)) for at in draft.node_limits),
    )


def _with_past_inputs(draft: Draft) -> Draft:
    """Past inputs join the state, newest first. The plant and its outputs see the input of `delay` steps ago."""
    statement = draft.statement
    system = draft.system
    n, m = system.modes[0].B.shape
    size = statement.size
    past = [tuple(f"{name}(k-{age + 1})" for name in system.input.names) for age in range(statement.past_inputs)]
    names = system.state.names + sum(past, ())
    pair_names = names + system.input.names
    x, stored, u = np.split(np.eye(size + m), [n, size])
    acting = np.vstack([x, stored[-m:] if statement.delay else u])  # the plant's own state, and the input on it
    node_limits = []
    for at in draft.node_limits:
        node = System((), at.state.through(x[:, :size], names), at.input, no_limits(pair_names))
        node = node.limited(at.joint.through(acting, pair_names))
        node_limits.append(NodeLimits(node.state, node.input, node.joint))
    if not past:
        return replace(draft, node_limits=tuple(node_limits))
    modes = []
    for mode in system.modes:
        step = Enclosure.joined([mode.step[:, : n + m] @ acting, u, stored[:-m]])
        modes.append(Mode(Enclosure.joined([step, np.eye(size, n) @ mode.step[:, n + m :]], axis=1), m))
    state = system.state.through(x[:, :size], names)
    for past_names, rows in zip(past, np.split(stored, len(past)), strict=True):
        renamed = limits_of(Entries(system.input.table | {"names": past_names}), "input", m)
        state &= renamed.through(rows[:, :size], names)
    pairs = system.joint.through(acting, pair_names) & statement.change.through(u - stored[:m], pair_names)
    longer = System(tuple(modes), state, system.input, no_limits(pair_names)).limited(pairs)
    return replace(draft, system=longer, node_limits=tuple(node_limits))
