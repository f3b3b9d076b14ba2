"""A constrained linear system, in the user's coordinates."""

from __future__ import annotations

import copy
import hashlib
from collections.abc import Iterable, Iterator, Mapping, ValuesView
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact.rationals import rational
from pwse_refine.problem import (
    dynamics,
    exact_tables,
    limits,
    loops,
    noise,
    sampling,
    state_space,
    stated,
    switching,
    unstable_lines,
    values,
)
from pwse_refine.problem.between.added import AddedLimits
from pwse_refine.problem.between.gusts import Changes, changes_of
from pwse_refine.problem.between.limits import Setting, added_limits
from pwse_refine.problem.disturbances import Disturbance
from pwse_refine.problem.ends import stated_ends
from pwse_refine.problem.graph import Graph
from pwse_refine.problem.limits import Limits, label, read_limits
from pwse_refine.problem.loops import System
from pwse_refine.problem.sampling import Plant
from pwse_refine.problem.switching import NodeLimits
from pwse_refine.problem.uncertainty import mode_groups

_PARTS = ("state", "input", "output", "disturbance", "noise", "contraction")
_TABLES = ("name", "system", *_PARTS, "center")
_PROOF_EDITION = 3  # raise it when a fault in the verifier is mended: stored sets are then proved again
_CHANGE = ("change_lower", "change_upper")


class Problem:
    """The plant `x+ = Ax + Bu + offset + Ew`, perhaps switched or uncertain, with its limits.

    The arguments are the keys of a problem file. The attributes describe the system that sets are found for.
    It is in discrete time, unless it is `continuous` with no `sample_time`. It has past inputs among its states
    where there is a delay or a limit on the input's change, and its loop is closed where there is a gain. With
    noise, its state is the measured one.

    Args:
        A: The state matrix, or a python-control `StateSpace`.
        B: The input matrix. Leave it out if there is no input.
        state: Limits on x: `lower` and `upper`, `H` and `h`, or `norms`; and optional `names`.
        input: The same for u, and `delay`, `change_lower` and `change_upper`.
        modes: Several plants, as `(A, B)` pairs, dictionaries or `StateSpace`s.
        mode_known: Whether the controller sees the mode, or on a graph the edge, before it chooses u.
        continuous: Whether the matrices are in continuous time.
        sample_time: The time between samples. Without it, a continuous plant must be kept safe in continuous time.
        E: With `C`, the algebraic system `E x+ = C x`.
        C: See `E`.
        center: The equilibrium to build the sets around. By default it is chosen for volume.
        name: For reports.
        offset: A constant that is added to the dynamics.
        gain: A fixed feedback `u = Kx`.
        output: Limits on `Cx + Du`: `C`, `D`, and the keys of `state`.
        disturbance: The range of w: `E`, `measured`, `held`, and the keys of `state`.
        between_modes: Whether a continuous plant may be any mixture of its unknown modes.
        contraction: A factor below 1, by which some input must take the gauge down from every state. The sets are
            then built around `center`, which is the origin by default.
        noise: The range of v, where the controller sees `x + v`. It has the keys of `state`.
        between_samples: Whether a continuous plant must keep its limits at all times, as it does by default. False
            states the sampled model alone.
        graph: Edges `[from, to, mode]`, all counted from 0. The modes then follow a walk, and each node gets a set.
        nodes: For each node, a table of further `state` and `input` limits that hold there.
        dwell: The fewest samples for which a mode lasts. At node `k * dwell + r`, mode k must last for r more.
            The last node is the start.
        periodic: Whether the modes follow each other in order, for ever. Node k is where mode k acts next.

    Attributes:
        n: The number of states.
        m: The number of inputs.
        modes: The `(A, B)` pairs.
        continuous: Whether those are in continuous time.
        edges: The rows `[from, to, mode]` of the graph. Without one, they are a loop at node 0 for each mode.
        state: The limits on x, with `H`, `h` and `names`.
        input: The same for u.

    Examples:
        >>> box = {"lower": -1, "upper": 1}
        >>> pwse_refine.Problem([[1, 0.5], [0, 1]], [0.125, 0.5], state=box, input=box, name="cart")
        Problem('cart': 2 states, 1 inputs, 1 modes)
    """

    def __init__(
        self,
        A: Any = None,
        B: ArrayLike | None = None,
        *,
        state: Mapping[str, Any] | None = None,
        input: Mapping[str, Any] | None = None,
        modes: Iterable[Any] | None = None,
        mode_known: bool | None = None,
        continuous: bool | None = None,
        sample_time: float | None = None,
        E: ArrayLike | None = None,
        C: ArrayLike | None = None,
        center: ArrayLike | None = None,
        name: str = "problem",
        offset: ArrayLike | None = None,
        gain: ArrayLike | None = None,
        output: Mapping[str, Any] | None = None,
        disturbance: Mapping[str, Any] | None = None,
        between_modes: bool | None = None,
        contraction: float | None = None,
        noise: Mapping[str, Any] | None = None,
        between_samples: bool | None = None,
        graph: ArrayLike | None = None,
        nodes: Iterable[Mapping[str, Any] | None] | None = None,
        dwell: int | None = None,
        periodic: bool | None = None,
    ) -> None:
        listed = list(modes) if isinstance(modes, Iterator | ValuesView) else modes
        given = {"A": A, "B": B, "modes": listed, "E": E, "C": C, "offset": offset, "gain": gain}
        given |= {"continuous": continuous, "sample_time": sample_time, "between_samples": between_samples}
        given |= {"mode_known": mode_known, "between_modes": between_modes}
        given |= {"graph": list(graph) if isinstance(graph, Iterator) else graph, "dwell": dwell, "periodic": periodic}
        given |= {"nodes": list(nodes) if isinstance(nodes, Iterator) else nodes}
        tables: dict[str, Any] = {"state": state, "input": input, "output": output, "disturbance": disturbance}
        tables |= {"noise": noise, "contraction": contraction}
        self._pose({key: value for key, value in given.items() if value is not None}, tables, center, name, {})

    def _pose(
        self,
        given: dict[str, Any],
        tables: dict[str, Any],
        center: object,
        name: str,
        stored: Mapping[str, Any],
        is_precise: bool = False,
        scale: float = 1.0,
    ) -> None:
        """`given` has the keys of the table `system`. `stored` is what a run store keeps beside the floats.

        For the last two, see `posed_again`.
        """
        state_space.unpacked(given, tables)
        # As a file would have it, for a sweep to change.
        self.stated = copy.deepcopy({"name": name, "system": given, **tables, "center": center})
        self.name = label(name, "name")
        self.table: dict[str, Any] = {"name": self.name}
        plant = stated.read_plant(given, tables["disturbance"])
        plant = plant if scale == 1 else replace(plant, modes=tuple(mode.disturbed(scale) for mode in plant.modes))
        n, m = plant.modes[0].B.shape
        if tables["input"] and ("E" in given or m == 0):
            raise InputError("input: there are limits on the input, but the system has no B")
        period = dynamics.hold_period(given)
        self.sample_time = values.number(given["sample_time"], "") if "sample_time" in given else None
        self.continuous = values.flag(given.get("continuous", False), "") and period is None
        self.stated_graph = switching.read_graph(given, len(plant.modes))
        branches = self.stated_graph.branches if self.stated_graph else len(plant.modes) > 1
        self.mode_known = stated.read_mode_known(given.get("mode_known"), branches and m > 0, "gain" in given)
        # Where no node has several edges, the edge is known anyway. But the C filter takes what the user has declared.
        self.declares_edge_known = self.mode_known and values.flag(given.get("mode_known", True), "")
        state = read_limits(tables["state"], "state", n)
        inputs, delay, change = self._inputs(tables["input"], m)
        if self.continuous:
            stated.require_no_samples(given, tables, delay, change)
        unsampled = plant
        is_mixed = stated.is_mixed(given, self.mode_known) and len(plant.modes) > 1
        plant, system = self._sampled(plant, period, is_mixed, tables["output"], stored, state, inputs)
        self.node_limits = self._limits_of_nodes(given.get("nodes"), state, inputs)
        self.between_samples = stated.read_between_samples(given, period) or "between_samples" in stored
        is_held = stated.read_held(tables["disturbance"], period, bool(period) and self.between_samples, plant.measured)
        if period and self.between_samples:
            setting = Setting(period, is_mixed, is_held, self.mode_known, delay > 0, "gain" in given, is_precise)
            plant, system = self._at_all_times(plant, system, self._between(unsampled, plant, system, setting))
        elif self.between_samples:
            plant, system = self._at_all_times(plant, system, stored["between_samples"])
        bounds = stored.get("kept_bounded")
        if not stored and not self.stated_graph and "gain" not in given:  # the sets on a graph are bounded anyway
            bounds = unstable_lines.bounds_for(unsampled, system, self.continuous or bool(period))
        self.kept_bounded = loops.no_limits(state.names)  # limits that keep an unstable line from running away
        if bounds is not None:
            self.table["kept_bounded"] = bounds
            self.kept_bounded = unstable_lines.as_limits(bounds, state.names)
            system = replace(system, state=system.state & self.kept_bounded)
        disturbance = plant.disturbance
        if tables["noise"] is not None:
            own = self._noise(tables["noise"], plant)
            system, disturbance = noise.as_measured(system, disturbance, own)
            self.node_limits = tuple(
                NodeLimits(noise.on_measurement(at.state, own), at.input, noise.on_measurement(at.joint, own))
                for at in self.node_limits
            )
        self._take(loops.with_memory(system, delay, change), disturbance, plant.measured)
        self.node_limits = tuple(self._with_memory(at, n, delay) for at in self.node_limits)
        self.gain: Array | None = None
        self.open_loop = self  # the same without the gain, which is what a safety filter acts on
        self.contraction = self._contraction(tables.get("contraction"))
        self.contracts_inside = True  # whether the contraction is asked of every state, and not only of the boundary
        center = 0 if center is None and self.contraction else center
        self.center: Array | None = None if center is None else self._centre(center, n)
        self.table["center"] = None if self.center is None else self.center.tolist()
        if "gain" in given:
            self._close(values.matrix(given["gain"], "system.gain", column=m > 1 and self.n == 1), n)

    def _sampled(
        self,
        unsampled: Plant,
        period: float | None,
        is_mixed: bool,
        output: object,
        stored: Mapping[str, Any],
        state: Limits,
        inputs: Limits,
    ) -> tuple[Plant, System]:
        """The plant at its samples, and the system with all limits on it."""
        plant = unsampled
        if period and is_mixed:
            plant = sampling.held_between_modes(plant, period, state, inputs)
        elif period:
            plant = sampling.held(plant, period)
        elif stored.get("exact") is not None:
            plant = exact_tables.restored(plant, stored["exact"])
        self._record(plant, state)
        self.real_modes = plant.real_modes
        system = System(plant.modes, state, inputs, loops.no_limits(state.names + inputs.names), plant.continuous)
        if output is not None:
            system = system.limited(self._outputs(output, len(state.names), system.joint.names))
        return plant, system

    def _between(self, unsampled: Plant, plant: Plant, system: System, setting: Setting) -> dict[str, Any]:
        """What the time between samples adds, as a run store keeps it."""
        graph = self.stated_graph
        if graph is not None and graph.count == 1 and not self.node_limits:
            graph = None
        table = added_limits(unsampled, system, graph, self.node_limits, setting).table
        if not setting.is_held:
            ends = stated_ends(system.state, rational(np.eye(len(system.state.names))))
            table["changes"] = changes_of(
                unsampled, plant, setting.period, setting.is_mixed, (ends[1] - ends[0]) / 2
            ).table
        return table

    def _at_all_times(self, plant: Plant, system: System, table: Any) -> tuple[Plant, System]:
        self.table["between_samples"] = table
        if "changes" in table:
            plant = Changes.from_table(table["changes"]).applied_to(plant)
        added = AddedLimits.from_table(table, system)
        if any(len(own.h) for own in added.at_nodes):
            none = NodeLimits(*(loops.no_limits(own.names) for own in (system.state, system.input, system.joint)))
            before = self.node_limits or (none,) * len(added.at_nodes)
            self.node_limits = tuple(
                replace(at, joint=own.only_inner()) for at, own in zip(before, added.at_nodes, strict=True)
            )
        return plant, added.applied_to(replace(system, modes=plant.modes))

    def _limits_of_nodes(self, given: object, state: Limits, inputs: Limits) -> tuple[NodeLimits, ...]:
        """Empty if no node has limits of its own."""
        if given is None or self.stated_graph is None:
            return ()
        found = switching.read_node_limits(given, self.stated_graph.count, state, inputs)
        tables = [switching.node_table(own) for own in found]
        self.table["system"]["nodes"] = tables
        return found if any(tables) else ()

    def _with_memory(self, at: NodeLimits, n: int, delay: int) -> NodeLimits:
        """A node's limits on the longer state. Rows that the input does not enter become limits on the state."""
        names = self.joint.names
        state = at.state.through(np.eye(n, self.n), self.state.names)
        pairs = at.joint.through(loops.acting_pair(n, self.n, self.m, delay), names)
        own = System((), state, at.input, loops.no_limits(names)).limited(pairs)
        return NodeLimits(own.state, own.input, own.joint)

    def _take(self, system: System, disturbance: Limits, measured: bool) -> None:
        self.system = system
        self.modes = tuple((mode.A, mode.B) for mode in system.modes)
        self.n: int = self.modes[0][1].shape[0]
        self.m: int = self.modes[0][1].shape[1]
        self.state = system.state
        self.input = system.input
        self.joint = system.joint
        self.offsets = np.array([mode.offset for mode in system.modes])
        self.disturbance = Disturbance.of(system.modes, disturbance, measured)
        self.mode_known = self.mode_known or self.m == 0 or not self.graph.branches

    def _inputs(self, given: object, m: int) -> tuple[Limits, int, Limits]:
        """The limits on the input, its delay, and the limits on its change."""
        entries = values.table(given or {}, "input", (*limits.KEYS, *_CHANGE, "delay"))
        delay = stated.read_delay(entries.pop("delay", 0))
        ends = {key.removeprefix("change_"): entries.pop(key) for key in _CHANGE if key in entries}
        inputs = read_limits(entries, "input", m)
        change = stated.read_change(ends, inputs.names)
        self.table["input"] = dict(inputs.table) if m else None
        if delay:
            self.table["input"]["delay"] = delay
        if len(change.h):
            self.table["input"] |= {f"change_{side}": change.table[side] for side in ("lower", "upper")}
        return inputs, delay, change

    def _record(self, plant: Plant, state: Limits) -> None:
        """The table holds the discrete plant, so a stored run never depends on how a later release samples."""
        self.table["system"] = {
            "modes": [stated.mode_table(mode) for mode in plant.modes],
            "mode_known": self.mode_known,
        }
        if self.sample_time:
            self.table["system"] |= {"continuous": False, "sample_time": self.sample_time}
        if self.continuous:
            self.table["system"]["continuous"] = True
        if self.stated_graph:
            self.table["system"]["graph"] = self.stated_graph.edges.tolist()
            self.table["system"]["mode_known"] = self.declares_edge_known
        self.table["state"] = state.table
        if plant.disturbance.names:
            self.table["disturbance"] = {**plant.disturbance.table, "measured": plant.measured}
        if exact := exact_tables.beyond_floats(plant):
            self.table["exact"] = exact

    def _outputs(self, given: object, n: int, names: tuple[str, ...]) -> Limits:
        """As limits on (x, u)."""
        entries = values.table(given, "output", ("C", "D", *limits.KEYS))
        m = len(names) - n
        if "C" not in entries:
            raise InputError("output.C: missing; the limits are on Cx + Du")
        C = values.matrix(entries.pop("C"), "output.C", column=n == 1)
        if C.shape[1] != n:
            raise InputError(f"output.C: expected {n} columns, one for each state, got {C.shape[1]}")
        values.check_count(len(C), values.MOST_OUTPUTS, "output.C", "outputs")
        D = values.matrix(entries.pop("D", 0), "output.D", column=m == 1)
        D = D if D.any() else np.zeros((len(C), m))
        if D.shape != (len(C), m):
            raise InputError(f"output.D: expected {len(C)} by {m}, outputs by inputs, got {len(D)} by {D.shape[1]}")
        own = read_limits(entries, "output", len(C))
        self.table["output"] = {"C": C.tolist(), "D": D.tolist(), **own.table}
        return own.through(np.c_[C, D], names)

    def _noise(self, given: object, plant: Plant) -> Limits:
        if plant.measured:
            raise InputError("noise: a controller cannot measure it, so it needs disturbance.measured = false")
        own = read_limits(given, "noise", plant.modes[0].n)
        self.table["noise"] = own.table
        return own

    def _contraction(self, given: object) -> float | None:
        if given is None:
            return None
        factor = values.number(given, "contraction")
        if not 0.01 <= factor < 1:
            raise InputError(f"contraction: expected a factor from 0.01 up to just below 1, got {factor:g}")
        if self.disturbance.varies:
            raise InputError(
                "contraction: under a disturbance no input takes the gauge down near the centre; leave one out"
            )
        self.table["contraction"] = factor
        return factor

    def contracting_by(self, factor: float) -> Problem:
        """A margin: some input must take each state of a set to a gauge of `factor` or less."""
        found = copy.copy(self)
        found.contraction = factor
        found.contracts_inside = False
        return found

    def _centre(self, given: object, n: int) -> Array:
        """The past inputs of a centre that names only the plant's states are those that hold it still."""
        short = self.n > n and np.size(values.numbers_in(given, "center")) != self.n
        center = values.vector(given, "center", n if short else self.n)
        if not (np.abs(center) < values.LARGEST_ENTRY).all():
            raise InputError("center: every entry must be finite")
        if not short:
            return center
        A, B = self.modes[0]
        repeated = np.tile(np.eye(self.m), ((self.n - n) // self.m, 1))
        drift = self.offsets[0, :n] + self.disturbance.E[0, :n] @ self.disturbance.middle
        rest = np.linalg.lstsq(A[:n, n:] @ repeated + B[:n], center - A[:n, :n] @ center - drift)[0]
        return np.asarray(np.r_[center, repeated @ rest])

    def _close(self, K: Array, n: int) -> None:
        if self.m == 0 or len(K) != self.m or K.shape[1] not in (n, self.n):
            raise InputError(f"system.gain: expected {self.m} by {n}, inputs by states, got {len(K)} by {K.shape[1]}")
        self.open_loop = copy.copy(self)
        self.open_loop.open_loop, self.open_loop.table = self.open_loop, copy.deepcopy(self.table)
        self.table["system"]["gain"] = K.tolist()
        self.gain = np.pad(K, ((0, 0), (0, self.n - K.shape[1])))
        system = loops.closed(self.system, self.gain)
        self._take(system, self.disturbance.limits, self.disturbance.measured)
        gain = self.gain
        at_nodes = (loops.closed(System((), own.state, own.input, own.joint), gain) for own in self.node_limits)
        self.node_limits = tuple(NodeLimits(own.state, own.input, own.joint) for own in at_nodes)

    @property
    def has_continuous_matrices(self) -> bool:
        """Whether it was sampled here. A stored or a derived problem has only the result."""
        return bool(self.table and dynamics.hold_period(self.stated["system"]))

    def posed_again(self, *, is_precise: bool = False, scale: float = 1.0) -> Problem | None:
        """From its continuous matrices, or None if it does not have them.

        If `is_precise`, the time between samples loses as little as it can. `scale` multiplies the disturbance.
        """
        if not self.has_continuous_matrices:
            return None
        given = copy.deepcopy(self.stated)
        if self.gain is None:  # it may be the open loop of a problem that has one
            given["system"].pop("gain", None)
        found = Problem.__new__(Problem)
        tables = {key: given[key] for key in _PARTS}
        found._pose(given["system"], tables, given["center"], given["name"], {}, is_precise, scale)  # noqa: SLF001
        return found

    def derived(
        self,
        system: System,
        *,
        center: Array | None = None,
        mode_known: bool | None = None,
        disturbance: Limits | None = None,
        measured: bool | None = None,
    ) -> Problem:
        """Another system, with the rest as here. Labels stay in the user's words, and no limit on size applies."""
        found = copy.copy(self)
        found.mode_known = self.mode_known if mode_known is None else mode_known
        found.open_loop = found
        found.center = center
        found.table = {}
        own = self.disturbance
        found._take(  # noqa: SLF001 (a copy of this object)
            system, disturbance or own.limits, own.measured if measured is None else measured
        )
        return found

    @property
    def graph(self) -> Graph:
        return self.stated_graph or Graph.of_one_node(len(self.modes))

    @property
    def edges(self) -> list[list[int]]:
        return list(self.graph.edges.tolist())

    @property
    def is_plain(self) -> bool:
        """Whether the modes may switch in any order under the common limits, be a graph stated or not."""
        graph = self.stated_graph
        if graph is None:
            return True
        return graph.count == 1 and not self.node_limits and sorted(graph.edges[:, 2]) == list(range(len(self.modes)))

    @cached_property
    def at_nodes(self) -> list[Problem]:
        """For each node, its limits and the modes of the edges that leave it. Their ends are `graph.successors`."""
        return [self] if self.is_plain else [self._at(node) for node in range(self.graph.count)]

    def _at(self, node: int) -> Problem:
        graph = self.graph
        system = replace(self.system, modes=tuple(self.system.modes[k] for k in graph.edges[graph.leaving[node], 2]))
        if self.node_limits:
            own = self.node_limits[node]
            system = replace(system, state=system.state & own.state, input=system.input & own.input)
            system = replace(system, joint=system.joint & own.joint)
        found = copy.copy(self)
        found.stated_graph = None
        found.node_limits = ()
        return found.derived(replace(system, continuous=()), center=self.center)

    def __getstate__(self) -> dict[str, Any]:
        """A copy may be changed, so it works its nodes out anew."""
        return {name: entry for name, entry in vars(self).items() if name != "at_nodes"}

    def require_one_node(self, task: str) -> None:
        if not self.is_plain:
            raise InputError(f"system.graph: {task} needs modes that may switch in any order")

    def require_samples(self, task: str) -> None:
        if self.continuous:
            raise InputError(f"system.sample_time: missing; {task} needs a plant in discrete time")

    @property
    def groups(self) -> list[list[int]]:
        """The modes that one choice of input must serve."""
        return mode_groups(len(self.modes), self.mode_known)

    @property
    def fingerprint(self) -> str:
        """A digest of every number that invariance depends on, and of the rules of proof."""
        arrays = [array for mode in self.system.modes for array in (mode.step.mid, mode.step.rad)]
        for own in (self.state, self.input, self.joint, self.disturbance.limits):
            arrays += [own.H + 0.0 if own.unrounded is None else own.unrounded, own.h + 0.0]
        arrays += [A + 0.0 for A in self.system.continuous]
        facts: tuple[object, ...] = _PROOF_EDITION, self.m, self.mode_known, self.disturbance.measured
        facts += (self.contraction,) if self.contraction else ()
        facts += ("continuous",) if self.continuous else ()
        if not self.is_plain:
            arrays.append(self.graph.edges)
            arrays += [rows for at in self.node_limits for own in vars(at).values() for rows in (own.exact_H, own.h)]
        entries = [(array.shape, " ".join(map(str, array.ravel().tolist()))) for array in arrays]
        return hashlib.sha256(repr([facts, entries]).encode()).hexdigest()

    def __repr__(self) -> str:
        nodes = f", {self.graph.count} nodes" if self.stated_graph else ""
        return f"Problem({self.name!r}: {self.n} states, {self.m} inputs, {len(self.modes)} modes{nodes})"


def problem_from_table(given: object, name: str = "problem") -> Problem:
    """The problem that a file's tables describe."""
    entries = values.table(given, "", _TABLES)
    if "system" not in entries:
        raise InputError("system: missing; it holds A and B")
    return Problem(**values.table(entries.pop("system"), "system", dynamics.KEYS), **{"name": name, **entries})


def stored_problem(table: Mapping[str, Any]) -> Problem:
    """The problem whose `table` this is, to the last digit."""
    given = values.table(table["system"], "system", dynamics.KEYS)
    tables = {key: table.get(key) for key in _PARTS}
    problem = Problem.__new__(Problem)
    problem._pose(given, tables, table.get("center"), table["name"], table)  # noqa: SLF001
    return problem


def problem_of(system: System, like: Problem, name: str) -> Problem:
    """A problem that a run can store, for a discrete system with no disturbance."""
    n = len(system.state.names)
    own = {"modes": [stated.mode_table(mode) for mode in system.modes], "mode_known": like.mode_known}
    own |= {"continuous": False, "sample_time": like.sample_time}
    table = {"name": name, "system": own, "state": system.state.table, "input": system.input.table}
    table["exact"] = exact_tables.beyond_floats(Plant(system.modes, loops.no_limits(()), False, system.continuous))
    if len(system.joint.h):
        table["output"] = {"C": system.joint.H[:, :n], "D": system.joint.H[:, n:], "upper": system.joint.h}
    return stored_problem({key: entry for key, entry in table.items() if entry and (key != "input" or like.m)})
