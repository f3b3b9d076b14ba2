"""What a wide window does with the lanes that a few climbs have no use for.

Climbs all stay close to the best set, so more of them only find its optimum again. A population has no such anchor.
It breathes: its fans grow past the budget and turn boldly, then shed the cells that they miss least, and settle. Most
steps lose a little. The last make way for copies of the first, and that is what carries the whole uphill.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pwse_refine.refinement.ascending import grain
from pwse_refine.refinement.fitting import Solved
from pwse_refine.refinement.stages import LEAST_GAIN, SLICE_CELLS, Judged, Solving, Terms, Wandering
from pwse_refine.refinement.wandering import Breath
from pwse_refine.search.part import Lane, Part
from pwse_refine.search.planning import ASCENT

_FEWEST = 4
_CULLED, _COPIED = 0.4, 0.3  # shares of the population
_DEPTH = 0.2  # of a breath, as a share of the pieces
_FAR_AHEAD = 0.005
# One breath: in, out, and at rest. For each step at which a phase ends: how full the fans are, and the heat.
_STEPS, _FULLNESS, _HEAT = (0, 5, 12, 19), (1, 1, 0, 0), (0.5, 0.5, 0.25, 0.1)


def population_size(lanes: int) -> int:
    """The other lanes are for proofs, and for the rules' own candidates."""
    size = lanes - 4 - lanes // 16
    return size if size >= _FEWEST else 0


class Population:
    """The wandering lanes of a window. No fan gets more than `most_pieces`, which is what memory allows."""

    def __init__(self, part: Part, lanes: int, seed: int, most_pieces: int) -> None:
        self._part, self._lanes, self._seed, self._most_pieces = part, lanes, seed, most_pieces

    @property
    def is_short(self) -> bool:
        return len(self._stages()) < population_size(self._lanes)

    def newcomer(self, best: Solved, parent: int, terms: Terms) -> Lane:
        """A copy of one of the first; or of the `best` from elsewhere, if that has left them far behind."""
        breath = self._breath(terms)
        ranked = sorted(self._fans(), key=breath.merit, reverse=True)
        if ranked and breath.merit(ranked[0]) > (1 - _FAR_AHEAD * grain(best)) * best.score:
            rng = np.random.default_rng((self._seed, self._part.slices))
            best = ranked[rng.integers(max(1, int(_COPIED * len(ranked))))]
        return Lane(0, ASCENT, parent, 0.0, Wandering(best, breath, self._next_seed(), is_copy=True), terms)

    def selected(self, stage: Wandering, terms: Terms) -> Wandering | Judged:
        """The next step of one that has just taken a step, or its end. A narrowed run ends those it has no lane for."""
        assert self._part.setting is not None
        breath, others = self._breath(terms), self._fans()
        count = len(self._stages())
        behind = sum(breath.merit(other) <= breath.merit(stage.current) for other in others)
        # A copy stands for one that was culled, so that no more than the share goes when all lose together.
        is_last = behind + count - len(others) < _CULLED * count or (others and not behind)
        if is_last or not 0 < count < population_size(self._lanes):
            return stage.ended(self._part.setting, terms)
        return replace(stage, breath=breath, seed=self._next_seed())

    def harvest(self, parent: int, terms: Terms) -> Lane | None:
        """A proof of the best fan that fits, if it beats all that are proved or on their way."""
        bar = max(terms.leader, terms.solving) * (1 + 3 * LEAST_GAIN)
        ahead = (own for own in self._fans() if own.score > bar and own.partition.fits(terms.pieces))
        fresh = (own for own in ahead if own.partition.key not in self._part.candidates["key"])
        best = max(fresh, key=lambda own: own.score, default=None)
        return None if best is None else Lane(0, ASCENT, parent, 0.0, Solving.of(best), terms)

    def _stages(self) -> list[Wandering]:
        return [lane.stage for lane in self._part.lanes if isinstance(lane.stage, Wandering)]

    def _fans(self) -> list[Solved]:
        """Without the copies: if those were copied again, a fan that no step betters would fill the population."""
        return [stage.current for stage in self._stages() if not stage.is_copy]

    def _next_seed(self) -> tuple[int, ...]:
        return self._seed, self._part.slices, 2

    def _breath(self, terms: Terms) -> Breath:
        """All breathe together, so that like is ranked against like.

        A slice takes a small fan several steps further, and a step changes less of a large one.
        """
        size = terms.pieces / SLICE_CELLS
        step = self._part.slices // self._lanes * int(np.clip(1 / size, 1, 3)) % (_STEPS[-1] + 1)
        extra = _DEPTH * max(1.0, size) ** -0.6 * np.interp(step, _STEPS, _FULLNESS)
        return Breath(min(self._most_pieces, round(terms.pieces * (1 + extra))), float(np.interp(step, _STEPS, _HEAT)))
