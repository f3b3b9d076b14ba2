"""What the verifier says."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pwse_refine.numerics.arrays import Array

NOT_PROVED = "strict"  # what fails where a set is only within tolerance
BROKE_DOWN = "precision"  # what fails where a proof could not be carried through
CLEAR = 1e-5  # an excess, as a share of the set's size, that no rounding explains


@dataclass(frozen=True, eq=False)
class Verdict:
    """True if the set is `proved` invariant, or is within tolerance. Otherwise `failed` names the property."""

    failed: str | None = None
    reason: str = ""  # why it fails, or why it is not proved
    direction: Array | None = None
    state: Array | None = None
    proved: bool = False
    excess: float = 0.0  # within tolerance: a bound on the escape in one step, as a share of the set's size
    step: float | None = None  # in continuous time: the length of an Euler step for which the set is invariant
    rate: float = 0.0  # at which that step can take the gauge down from the boundary, per unit of time

    def __bool__(self) -> bool:
        return self.failed is None

    def __str__(self) -> str:
        if self:
            return "verified"
        places = [(name, at) for name, at in (("direction", self.direction), ("state", self.state)) if at is not None]
        where = "".join(f"; {name} [{', '.join(f'{value:.9g}' for value in at + 0.0)}]" for name, at in places)
        return f"rejected: {self.failed}: {self.reason}{where}"

    @property
    def warning(self) -> str:
        """What to tell the user of a set that is only within tolerance."""
        return (
            f"the set is within tolerance, but not proved: the excess is at most {self.excess:.1e} of its size per step"
        )

    def as_refusal(self) -> Verdict:
        """Of a set that is only within tolerance, where only a proof passes."""
        reason = f"{self.warning}; {self.reason}. --no-strict, or strict=False in Python, accepts such a set"
        return Verdict(NOT_PROVED, reason, excess=self.excess)


class Rejection(Exception):
    """Carries a verdict out of the depths of a check. It is `final` if no tolerance or other proof could help.

    `modes` are those in which it fails: one, or all that one input must serve. `reason` names them between the
    `preface` and the `fault`.
    """

    def __init__(
        self,
        failed: str,
        fault: str,
        direction: Array | None = None,
        state: Array | None = None,
        final: bool = False,
        *,
        modes: Sequence[int] = (),
        preface: str = "",
    ) -> None:
        self.failed = failed
        self.fault = fault
        self.final = final
        self.modes = modes
        self.preface = preface
        if direction is not None:
            direction = direction / (np.abs(direction).max() or 1.0)
        self.verdict = Verdict(failed, self.reason(), direction, state)
        super().__init__(self.verdict.reason)

    def reason(self, edges: Sequence[str] | None = None) -> str:
        """At a node of a graph the modes count the edges that leave it, and `edges` has their names."""
        if not self.modes:
            where = ""
        elif len(self.modes) > 1:
            where = "with the mode unknown " if edges is None else "with the edge unknown "
        elif edges is None:
            where = f"in mode {self.modes[0]} "
        else:
            where = f"on the edge {edges[self.modes[0]]} "
        return self.preface + where + self.fault

    def at(self, direction: Array | None, state: Array | None) -> Rejection:
        """The same fault, with another counterexample."""
        return Rejection(self.failed, self.fault, direction, state, self.final, modes=self.modes, preface=self.preface)


def breakdown(cause: Exception) -> Rejection:
    """Of a proof that settled nothing."""
    preface = "the proof broke down: "
    if isinstance(cause, Rejection):
        return Rejection(BROKE_DOWN, cause.fault, modes=cause.modes, preface=preface + cause.preface)
    return Rejection(BROKE_DOWN, str(cause), preface=preface)


class Escape(Rejection):
    """Invariance of a piecewise set is not shown in these directions of the user's coordinates, worst first."""

    def __init__(self, mode: int, directions: Array, state: Array, excess: float) -> None:
        fault = "no input keeps this state inside" if excess > 0 else "this state is kept with too little to spare"
        super().__init__("invariance", fault, directions[0], state, final=excess > CLEAR, modes=[mode])
        self.mode = mode
        self.directions = directions
