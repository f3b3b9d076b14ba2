"""What the verifier says."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.arrays import Array


@dataclass(frozen=True, eq=False)
class Verdict:
    """True if the set is proved invariant. Otherwise `failed` names the property, and the rest says where."""

    failed: str | None = None
    reason: str = ""
    direction: Array | None = None
    state: Array | None = None

    def __bool__(self) -> bool:
        return self.failed is None

    def __str__(self) -> str:
        if self:
            return "verified"
        places = [(name, at) for name, at in (("direction", self.direction), ("state", self.state)) if at is not None]
        where = "".join(f"; {name} [{', '.join(f'{value:.9g}' for value in at + 0.0)}]" for name, at in places)
        return f"rejected: {self.failed}: {self.reason}{where}"


class Rejection(Exception):
    """Carries a verdict out of the depths of a check."""

    def __init__(self, failed: str, reason: str, direction: Array | None = None, state: Array | None = None) -> None:
        super().__init__(reason)
        if direction is not None:
            direction = direction / (np.abs(direction).max() or 1.0)
        self.verdict = Verdict(failed, reason, direction, state)
