"""What the verifier says."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.check.errors import BROKE_DOWN, CLEAR, Rejection
from pwse_refine.numerics.arrays import Array

NOT_PROVED = "strict"  # what fails where a set is only within tolerance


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

    @staticmethod
    def of(rejection: Rejection) -> Verdict:
        direction = rejection.direction
        if direction is not None:
            direction = direction / (np.abs(direction).max() or 1.0)
        return Verdict(rejection.failed, str(rejection), direction, rejection.state)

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


def breakdown(cause: Exception) -> Rejection:
    """Of a proof that settled nothing."""
    return Rejection(BROKE_DOWN, f"the proof broke down: {cause}")


def moved(rejection: Rejection, direction: Array | None, state: Array | None) -> Rejection:
    """The same fault, with another counterexample."""
    return Rejection(rejection.failed, rejection.fault, direction, state, rejection.final, rejection.modes)


class Escape(Rejection):
    """Invariance of a piecewise set is not shown in these directions of the user's coordinates, worst first."""

    def __init__(self, mode: int, directions: Array, state: Array, excess: float) -> None:
        fault = "no input keeps this state inside" if excess > 0 else "this state is kept with too little to spare"
        super().__init__("invariance", fault, directions[0], state, final=excess > CLEAR, modes=[mode])
        self.mode = mode
        self.directions = directions
