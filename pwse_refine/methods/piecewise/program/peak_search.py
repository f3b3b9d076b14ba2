"""The search of a whole fan for violated directions: small faces first, and larger ones only if those pass."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from pwse_refine.methods.piecewise.program.separation import Separation
from pwse_refine.numerics.arrays import Array
from pwse_refine.sets.fan_set import FanSet

_ROUNDING = 1e-7  # the excess that is let pass where a marginal mode forbids a margin
# With more states, only triangles are searched thoroughly. The peaks that are missed lie there, as a rule, and the
# larger faces would take a third of the time of the proof.
_MOST_STATES_FOR_THOROUGH = 4


class Faces(NamedTuple):
    """One share of those with `size` rays, as they are searched for one mode."""

    size: int
    is_thorough: bool
    mode: int
    share: int


@dataclass(frozen=True, eq=False)
class PeakSearch:
    """For one set. Workers may each search some of the shares, and their answers then save the whole search."""

    shares: int = 1
    answers: dict[Faces, tuple[Array, Array]] = field(default_factory=dict)  # directions, and their excesses

    def run(
        self, separations: Sequence[Separation], found: FanSet, largest: int | None = None, among: slice = slice(None)
    ) -> tuple[list[tuple[int, Array]], bool]:
        """Each mode with directions that bind or are violated, and whether any is violated. `among` picks shares."""
        margin = separations[0].fan_problem.margin
        allowed = 0.0 if margin else _ROUNDING
        passes = [(size, False) for size in range(1, (largest or found.fan.n) + 1)]
        # Before a proof, a peak that is missed would cost all of that proof.
        if not largest:
            most_rays = found.fan.n if found.fan.n <= _MOST_STATES_FOR_THOROUGH else 3
            passes += [(size, True) for size in range(3, most_rays + 1)]
        peaks = []
        is_violated = False
        for size, is_thorough in passes:
            if is_violated and (size > 3 or is_thorough):
                break
            for mode, separation in enumerate(separations):
                for share in range(self.shares)[among] if size <= separation.depth else ():
                    Y, excess = self._answer(
                        Faces(size, is_thorough, mode, share), separation, found, allowed - margin / 2
                    )
                    peaks.append((mode, Y))
                    is_violated |= bool((excess > allowed).any())
        return peaks, is_violated

    def _answer(self, faces: Faces, separation: Separation, found: FanSet, floor: float) -> tuple[Array, Array]:
        if faces not in self.answers:
            among = slice(faces.share, None, self.shares)
            self.answers[faces] = separation.peaks(found, faces.size, floor, thorough=faces.is_thorough, among=among)
        return self.answers[faces]
