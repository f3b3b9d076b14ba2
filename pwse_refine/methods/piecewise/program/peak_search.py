"""The search of a whole fan for violated directions: small faces first, and larger ones only if those pass."""

from __future__ import annotations

from collections.abc import Sequence

from pwse_refine.methods.piecewise.program.separation import Separation
from pwse_refine.numerics.arrays import Array
from pwse_refine.sets.fan_set import FanSet

_ROUNDING = 1e-7  # the excess that is let pass where a marginal mode forbids a margin
# With more states, only triangles are searched thoroughly. The peaks that are missed lie there, as a rule, and the
# larger faces would take a third of the time of the proof.
_MOST_STATES_FOR_THOROUGH = 4


def violated_directions(
    separations: Sequence[Separation], found: FanSet, largest: int | None = None
) -> tuple[list[tuple[int, Array]], bool]:
    """Each mode with directions that bind or are violated, and whether any is violated.

    `largest` is the most rays of a face that is searched.
    """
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
            if size <= separation.depth:
                Y, excess = separation.peaks(found, size, allowed - margin / 2, thorough=is_thorough)
                peaks.append((mode, Y))
                is_violated |= bool((excess > allowed).any())
    return peaks, is_violated
