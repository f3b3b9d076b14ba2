"""A constrained linear system, in the user's coordinates."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Mapping, ValuesView
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from pwse_refine.check.problem.limits import Limits
from pwse_refine.check.problem.modes import System
from pwse_refine.check.problem.statement import PROBLEM_KEYS, SYSTEM_KEYS
from pwse_refine.errors import InputError
from pwse_refine.problem import storing, values
from pwse_refine.problem.posing import fresh_record, stored_record
from pwse_refine.problem.reading import parser
from pwse_refine.problem.record import ProblemRecord

_Problem = TypeVar("_Problem", bound="Problem")


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Problem(ProblemRecord):
    """The plant `x+ = Ax + Bu + offset + Ew`, perhaps switched or uncertain, with its limits.

    The arguments are the keys of a problem file. The attributes describe the system that sets are found for.
    It is in discrete time, unless it is `continuous` with no `sample_time`. It has past inputs among its states
    where there is a delay or a limit on the input's change, and its loop is closed where there is a gain. With
    noise, its state is the measured one. A problem cannot be changed once it is made.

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
        system = {
            "A": A,
            "B": B,
            "modes": _listed(modes),
            "E": E,
            "C": C,
            "offset": offset,
            "gain": gain,
            "continuous": continuous,
            "sample_time": sample_time,
            "between_samples": between_samples,
            "mode_known": mode_known,
            "between_modes": between_modes,
            "graph": _listed(graph),
            "dwell": dwell,
            "periodic": periodic,
            "nodes": _listed(nodes),
        }
        keys = {
            "name": name,
            "system": system,
            "state": state,
            "input": input,
            "output": output,
            "disturbance": disturbance,
            "noise": noise,
            "contraction": contraction,
            "center": center,
        }
        typed = parser.typed_keys(keys)
        super().__init__(**_entries(fresh_record(typed, parser.plain_keys(typed))))

    def replaced(self, **changes: Any) -> Self:
        """`dataclasses.replace`, which itself would hand the fields to the constructor as if they were keys."""
        return _problem(type(self), self, **changes)

    def derived(self, system: System, *, disturbance: Limits | None = None, **changes: Any) -> Self:
        """Labels stay in the user's words, and no limit on size applies."""
        return super().derived(system, disturbance=disturbance, table={}, before_gain=None, **changes)

    @cached_property
    def open_loop(self) -> Problem:
        """The same without the gain, which is what a safety filter acts on."""
        return self if self.before_gain is None else _problem(Problem, self.before_gain)

    @property
    def has_continuous_matrices(self) -> bool:
        """Whether it was sampled here. A stored or a derived problem has only the result."""
        is_continuous = values.flag(self.stated["system"].get("continuous", False), "system.continuous")
        return bool(self.table) and is_continuous and self.sample_time is not None

    def posed_again(self, *, is_precise: bool = False, scale: float = 1.0) -> Problem | None:
        """From its continuous matrices, or None if it does not have them.

        If `is_precise`, the time between samples loses as little as it can. `scale` multiplies the disturbance.
        """
        if not self.has_continuous_matrices:
            return None
        keys = copy.deepcopy(self.source.keys)
        for table in [keys.get("disturbance", {}), *keys["system"].get("modes", ())]:
            if "E" in table:
                table["E"] = (scale * np.array(table["E"])).tolist()
        return _problem(Problem, fresh_record(self.stated, keys, is_precise))

    def require_one_node(self, task: str) -> None:
        if not self.is_plain:
            raise InputError(f"system.graph: {task} needs modes that may switch in any order")

    def require_samples(self, task: str) -> None:
        if self.continuous:
            raise InputError(f"system.sample_time: missing; {task} needs a plant in discrete time")

    @property
    def fingerprint(self) -> str:
        """A digest of every number that invariance depends on, and of the rules of proof."""
        return storing.fingerprint_of(self)

    def __getstate__(self) -> dict[str, Any]:
        """Without the cached properties, of which `at_nodes` can be large."""
        return _entries(self)

    def __repr__(self) -> str:
        nodes = f", {self.graph.count} nodes" if self.stated_graph else ""
        return f"Problem({self.name!r}: {self.n} states, {self.m} inputs, {len(self.modes)} modes{nodes})"


def problem_from_table(given: object, name: str = "problem") -> Problem:
    """The problem that a file's tables describe."""
    if isinstance(given, Mapping) and {"problem", "set"} <= set(given):
        raise InputError("problem: this is a proof file, and no problem file; to check it, give it to verify alone")
    entries = values.table(given, "", PROBLEM_KEYS)
    if "system" not in entries:
        raise InputError("system: missing; it holds A and B")
    return Problem(**values.table(entries.pop("system"), "system", SYSTEM_KEYS), **{"name": name, **entries})


def stored_problem(table: Mapping[str, Any]) -> Problem:
    """The problem whose `table` this is, to the last digit."""
    return _problem(Problem, stored_record(table))


def problem_of(system: System, like: Problem, name: str) -> Problem:
    """A problem that a run can store, for a discrete system with no disturbance."""
    return stored_problem(storing.undisturbed_table(system, like, name))


def _problem(kind: type[_Problem], record: ProblemRecord, **changes: Any) -> _Problem:
    """It passes over the constructor of `Problem`, since there are no keys to parse."""
    problem = object.__new__(kind)
    ProblemRecord.__init__(problem, **_entries(record) | changes)
    return problem


def _entries(record: ProblemRecord) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def _listed(entries: object) -> object:
    """The keys are copied and may be read again, which an iterator does not allow."""
    return list(entries) if isinstance(entries, Iterator | ValuesView) else entries
