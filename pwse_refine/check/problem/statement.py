"""The keys of a problem file, and what they state. The manual's page on that file defines each one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arithmetic import Array, product, row_reduced
from ..errors import InputError, require
from ..tables import Entries
from .graph import SwitchingGraph
from .limits import LIMIT_KEYS, MOST_ROWS, MOST_STATES, Limits, NodeLimits, limits_of, no_limits
from .modes import Mode

PROBLEM_KEYS = ("name", "system", "state", "input", "output", "disturbance", "noise", "contraction", "center")
SYSTEM_KEYS: tuple[str, ...] = ("A", "B", "modes", "mode_known", "between_modes", "E", "C", "offset", "gain")
SYSTEM_KEYS += ("continuous", "sample_time", "between_samples", "graph", "nodes", "dwell", "periodic")
MOST_INPUTS = 10
MOST_DISTURBANCES = 20
MOST_MODES = 64  # that may switch in any order
MOST_NODES = 1024  # and as many modes, on a graph
MOST_EDGES = 10_000
MOST_LETTERS = 200  # of a name
_MOST_DELAY = 1_000_000  # far less is too much, but then the message counts the states
_LEAST_CONTRACTION = 0.01

# It is given the name of a question, and what that is about. It answers with witnesses, which are then checked.
Ask = Callable[[str, Any], Entries]


@dataclass(frozen=True, eq=False)
class Plant:
    """The modes, and the range of the disturbance that they take."""

    modes: tuple[Mode, ...]
    disturbance: Limits
    measured: bool
    continuous: tuple[Array, ...] = ()  # each listed mode's A in continuous time, if the modes were sampled
    real_modes: int | None = None  # if the modes cover mixtures: how many, from the first, are plants that can occur


class Statement:
    """A problem as the user stated it. The plant may be in continuous time."""

    def __init__(self, keys: Entries, ask: Ask) -> None:
        system = keys.part("system")
        keys.allow_only(*PROBLEM_KEYS)
        system.allow_only(*SYSTEM_KEYS)
        self.plant = _plant(keys, ask)
        n, m = self.plant.modes[0].B.shape
        self.graph = _graph(system, len(self.plant.modes))
        self.state = _limits(keys.part("state"), "state", n)
        self.input = _limits(keys.part("input"), "input", m, "delay", "change_lower", "change_upper")
        self.delay = keys.part("input").count("delay", 0, _MOST_DELAY) if "delay" in keys.part("input") else 0
        self.change = _change(keys.part("input"), self.input.names)  # limits on `u(k) - u(k-1)`
        self.past_inputs = max(self.delay, 1) if len(self.change.h) else self.delay
        self.size = n + m * self.past_inputs  # of the state that a set is in
        self.output = _output(keys.part("output"), n, m) if "output" in keys else None
        self.noise = _limits(keys.part("noise"), "noise", n) if "noise" in keys else None
        self.gain = system.floats("gain", m, None) if "gain" in system else None
        self.contraction = float(keys.floats("contraction")) if "contraction" in keys else None
        nodes = system.parts("nodes", self.graph.count) if self.graph and "nodes" in system else []
        self.node_limits = tuple(self._at_node(node, entries) for node, entries in enumerate(nodes))
        self._read_modes_seen(system)
        self._read_time_base(system, keys.part("disturbance"))
        self._require_consistent(keys, system)

    def _at_node(self, node: int, entries: Entries) -> NodeLimits:
        entries.allow_only("state", "input")
        parts = []
        for field, names in (("state", self.state.names), ("input", self.input.names)):
            limits = _limits(Entries(entries.part(field).table | {"names": names}, entries.path), field, len(names))
            parts.append(replace(limits, labels=tuple(f"{label} at node {node}" for label in limits.labels)))
        return NodeLimits(parts[0], parts[1], no_limits(self.state.names + self.input.names))

    def _read_modes_seen(self, system: Entries) -> None:
        branches = self.graph.branches if self.graph else len(self.plant.modes) > 1
        matters = branches and len(self.input.names) > 0
        is_said = "mode_known" in system or "gain" in system or not matters
        cause = "missing; say whether the controller sees the mode before it chooses u (true) or not (false)"
        system.expect(is_said, "mode_known", cause)
        self.mode_known = system.flag("mode_known") or not matters
        may_mix = system.flag("between_modes", not (self.graph or system.flag("mode_known", self.mode_known)))
        if may_mix:
            cause = f"with {switching_rule(system)}, each edge has one of the listed modes; leave it out"
            system.expect(not self.graph, "between_modes", cause)
            cause = "it needs mode_known = false; a known mode is one of those listed"
            system.expect(not system.flag("mode_known"), "between_modes", cause)
        self.is_mixed = may_mix and len(self.plant.modes) > 1  # whether any mixture of the continuous modes may act

    def _read_time_base(self, system: Entries, disturbance: Entries) -> None:
        self.sample_time = float(system.floats("sample_time")) if "sample_time" in system else None
        if self.sample_time is not None:
            system.expect(self.sample_time > 0, "sample_time", "must be positive")
            cause = "missing; with a sample_time, say whether the matrices are continuous-time"
            system.expect("continuous" in system, "continuous", cause)
        self.hold_period = self.sample_time if system.flag("continuous") else None  # if the plant is to be sampled
        self.stays_continuous = system.flag("continuous") and not self.sample_time
        self.between_samples = system.flag("between_samples", bool(self.hold_period))
        must_be_held = self.plant.measured or not self.between_samples or not self.plant.disturbance.names
        self.is_held = disturbance.flag("held", must_be_held)  # whether w is constant over a sample
        cause = "it needs continuous = true, and a sample_time"
        system.expect(self.hold_period or not self.between_samples, "between_samples", cause)
        disturbance.expect(self.hold_period or "held" not in disturbance, "held", cause)
        cause = "a measured disturbance is measured once in each sample, so it must be held"
        disturbance.expect(self.is_held or not self.plant.measured, "held", cause)
        cause = "with between_samples = false the model is the sampled one, which holds w"
        disturbance.expect(self.is_held or not must_be_held, "held", cause)

    def _require_consistent(self, keys: Entries, system: Entries) -> None:
        size = self.size
        cause = f"{size} states with the past inputs, but the limit is {MOST_STATES}"
        keys.expect(size <= MOST_STATES, "input.delay" if self.delay else "input.change_upper", cause)
        if "E" in system or not self.input.names:  # the witness for an algebraic system chooses what u means
            limits_input = keys.part("input").table or any(len(at.input.h) for at in self.node_limits)
            keys.expect(not limits_input, "input", "there are limits on it, but the system has no B")
            sees_input = self.output and self.output[0][:, len(self.state.names) :].any()
            keys.expect(not sees_input, "output.D", "it must be zero, since the system has no B")
        system.expect(self.graph or "nodes" not in system, "nodes", "it needs a graph, a dwell time or periodic = true")
        system.expect(self.gain is None or self.gain.shape[1] in (len(self.state.names), size), "gain", "wrong width")
        cause = "a controller cannot measure it, so it needs disturbance.measured = false"
        keys.expect(self.noise is None or not self.plant.measured, "noise", cause)
        if self.contraction is not None:
            cause = f"expected a factor from {_LEAST_CONTRACTION} up to just below 1, got {self.contraction:g}"
            keys.expect(_LEAST_CONTRACTION <= self.contraction < 1, "contraction", cause)
        about_samples = {
            f"system.{switching_rule(system)}": self.graph,
            "input.delay": self.delay,
            "input.change_lower, input.change_upper": len(self.change.h),
            "noise": self.noise,
            "contraction": self.contraction,
        }
        for field, given in about_samples.items():
            cause = "it is about samples, so a continuous plant needs system.sample_time"
            keys.expect(not (given and self.stays_continuous), field, cause)


def _limits(entries: Entries, field: str, size: int, *other_keys: str) -> Limits:
    entries.allow_only(*LIMIT_KEYS, *other_keys)
    return limits_of(entries, field, size)


def _change(inputs: Entries, names: tuple[str, ...]) -> Limits:
    ends = {side: inputs.table.get(f"change_{side}") for side in ("lower", "upper")}
    change_names = [f"change of {name}"[:MOST_LETTERS] for name in names]
    return limits_of(Entries(ends | {"names": change_names}, "input.change_"), "input", len(names))


def _output(entries: Entries, n: int, m: int) -> tuple[Array, Limits]:
    """`[C, D]`, and the limits on `Cx + Du`."""
    C = entries.floats("C", None, n)
    entries.expect(len(C) <= MOST_ROWS, "C", "too many rows")
    D = entries.floats("D", len(C), m, default=np.zeros((len(C), m)))
    return np.c_[C, D], _limits(entries, "output", len(C), "C", "D")


def _plant(keys: Entries, ask: Ask) -> Plant:
    system = keys.part("system")
    disturbance = keys.part("disturbance")
    forms = {key for key in ("A", "B", "modes", "E", "C") if key in system}
    system.expect(forms in ({"A"}, {"A", "B"}, {"modes"}, {"E", "C"}), "A", "give one of A, modes, or E with C")
    if "E" in system:
        is_plain = not any(key in system for key in ("offset", "gain")) and "disturbance" not in keys
        system.expect(is_plain, "E", "an algebraic system takes no disturbance, offset or gain; write it as A and B")
        is_sampled = system.flag("continuous") and "sample_time" in system
        system.expect(not is_sampled, "continuous", "an algebraic system cannot be sampled; write it as A and B")
        return Plant((_algebraic_mode(system, ask),), no_limits(()), False)
    listed = system.parts("modes", 1, MOST_NODES if switching_rule(system) else MOST_MODES) if "modes" in system else []
    for entries in listed:
        entries.allow_only("A", "B", "E", *(() if "offset" in system else ("offset",)))
    modes = tuple(_mode(entries, system, keys) for entries in listed or [system])
    system.expect(len({(mode.m, mode.step.mid.shape) for mode in modes}) == 1, "modes", "their sizes differ")
    bounds = _limits(disturbance, "disturbance", modes[0].E.shape[1], "E", "measured", "held")
    return Plant(modes, bounds, disturbance.flag("measured"))


def _mode(entries: Entries, system: Entries, keys: Entries) -> Mode:
    n = len(entries.floats("A", None, None))
    entries.expect(1 <= n <= MOST_STATES, "A", f"expected 1 to {MOST_STATES} states")
    B = entries.floats("B", n, None, default=np.zeros((n, 0)))
    offset = (entries if "offset" in entries else system).floats("offset", n, default=np.zeros(n))
    entries.expect("E" not in entries or "disturbance" in keys, "E", "it needs the table disturbance")
    default_E = np.eye(n) if "disturbance" in keys else np.zeros((n, 0))
    E = (entries if "E" in entries else keys.part("disturbance")).floats("E", n, None, default=default_E)
    entries.expect(B.shape[1] <= MOST_INPUTS, "B", f"the limit is {MOST_INPUTS} inputs")
    entries.expect(E.shape[1] <= MOST_DISTURBANCES, "E", f"the limit is {MOST_DISTURBANCES} disturbances")
    return Mode.of(entries.floats("A", n, n), B, offset, E)


def _algebraic_mode(system: Entries, ask: Ask) -> Mode:
    """`Ax` is the shortest solution of `E x+ = C x`, and the columns of B are a basis of the null space of E."""
    E = system.floats("E", None, None)
    C = system.floats("C", *E.shape)
    n = E.shape[1]
    system.expect(1 <= n <= MOST_STATES and len(E) <= MOST_ROWS, "E", f"expected 1 to {MOST_STATES} states")
    solved = ask("algebraic", (E, C))
    A = solved.exact("A", n, n)
    B = solved.exact("B", n, n - len(row_reduced(E)[1]))
    is_basis = not product(E, B).any() and len(row_reduced(B)[1]) == B.shape[1]
    require(is_basis and (product(E, A) == C).all() and not product(B.T, A).any(), "A and B do not solve E x+ = C x")
    return Mode.of(A, B, np.zeros(n), np.zeros((n, 0)))


def switching_rule(system: Entries) -> str | None:
    """The key that says how the modes may follow each other, if one does."""
    keys = [key for key in ("graph", "dwell") if key in system]
    if system.flag("periodic"):
        keys.append("periodic")
    if len(keys) > 1:
        raise InputError(f"system.{keys[1]}: {keys[0]} is given too; give one of graph, dwell and periodic")
    return keys[0] if keys else None


def _graph(system: Entries, modes: int) -> SwitchingGraph | None:
    rule = switching_rule(system)
    if rule is None:
        return None
    if rule == "periodic":
        return SwitchingGraph.of_period(modes)
    if rule == "dwell":
        return SwitchingGraph.of_dwell_time(modes, system.count("dwell", 1, MOST_NODES // modes))
    graph = SwitchingGraph(system.indices("graph", MOST_NODES, None, 3))
    fits = 0 < len(graph.edges) <= MOST_EDGES and (graph.edges[:, 2] < modes).all() and all(graph.leaving)
    system.expect(fits, "graph", f"expected 1 to {MOST_EDGES} edges with listed modes, and one that leaves each node")
    return graph
