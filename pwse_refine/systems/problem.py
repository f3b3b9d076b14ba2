"""A constrained linear system, in the user's coordinates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwse_refine.arrays import Array
from pwse_refine.errors import InputError
from pwse_refine.systems import dynamics, values
from pwse_refine.systems.limits import label, read_limits


class Problem:
    """`x+ = Ax + Bu`, perhaps switched or uncertain, with limits on x and u.

    The arguments are the keys of a problem file. `A` may also be a python-control `StateSpace`.
    `modes` holds `(A, B)` tuples or tables. `state` and `input` are dictionaries with `lower`,
    `upper`, `H`, `h` and `names`.
    """

    def __init__(
        self,
        A: Any = None,
        B: ArrayLike | None = None,
        *,
        state: Mapping[str, Any] | None = None,
        input: Mapping[str, Any] | None = None,
        modes: Sequence[Any] | None = None,
        mode_known: bool | None = None,
        continuous: bool | None = None,
        sample_time: float | None = None,
        E: ArrayLike | None = None,
        C: ArrayLike | None = None,
        center: ArrayLike | None = None,
        name: str = "problem",
    ) -> None:
        if all(hasattr(A, key) for key in ("A", "B", "dt")):
            if B is not None or continuous is not None:
                raise InputError("system: a StateSpace brings its own B and time base")
            if A.dt is None:
                raise InputError("system: the StateSpace has no time base; set dt to 0 or to its sample time")
            if A.dt and sample_time not in (None, A.dt):
                raise InputError("system.sample_time: the StateSpace is already in discrete time, with another period")
            A, B, continuous = A.A, A.B, not A.dt
        given = {"A": A, "B": B, "modes": modes, "E": E, "C": C, "continuous": continuous, "sample_time": sample_time}
        self.name = label(name, "name")
        self.modes = dynamics.read_modes({key: value for key, value in given.items() if value is not None})
        self.n: int = self.modes[0][1].shape[0]
        self.m: int = self.modes[0][1].shape[1]
        if input and (E is not None or self.m == 0):
            raise InputError("input: there are limits on the input, but the system has no B")
        self.state = read_limits(state, "state", self.n)
        self.input = read_limits(input, "input", self.m)
        self.mode_known = self._mode_known(mode_known)
        self.center: Array | None = None if center is None else values.vector(center, "center", self.n)
        if self.center is not None and not (np.abs(self.center) < values.LARGEST_ENTRY).all():
            raise InputError("center: every entry must be finite")

    def _mode_known(self, given: object) -> bool:
        matters = len(self.modes) > 1 and self.m > 0
        if given is None and matters:
            raise InputError(
                "system.mode_known: missing; say whether the controller sees the mode before it chooses u "
                "(true) or not (false)"
            )
        return given is None or values.flag(given, "system.mode_known") or not matters

    def __repr__(self) -> str:
        return f"Problem({self.name!r}: {self.n} states, {self.m} inputs, {len(self.modes)} modes)"


def problem_from_table(given: object, name: str = "problem") -> Problem:
    """The problem that a file's tables describe."""
    entries = values.table(given, "", ("name", "system", "state", "input", "center"))
    if "system" not in entries:
        raise InputError("system: missing; it holds A and B")
    return Problem(**values.table(entries.pop("system"), "system", dynamics.KEYS), **{"name": name, **entries})


def problem_table(problem: Problem) -> dict[str, Any]:
    """Plain JSON that `problem_from_table` turns back into exactly this problem."""
    modes = [{"A": A.tolist(), "B": B.tolist()} for A, B in problem.modes]
    return {
        "name": problem.name,
        "system": {"modes": modes, "mode_known": problem.mode_known},
        "state": problem.state.table,
        "input": problem.input.table if problem.m else None,
        "center": None if problem.center is None else problem.center.tolist(),
    }


def mode_groups(count: int, mode_known: bool) -> list[list[int]]:
    """The modes that one choice of input must serve."""
    return [[k] for k in range(count)] if mode_known else [list(range(count))]
