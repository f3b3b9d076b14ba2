"""Which climbs go on, and where new ones set out from.

A few climbs all stay close to the best. Many form a population, in which the last make way for copies of the first.
Were they all to follow the best, they would be one line of descent, and end in the optimum of its first few steps.
"""

from __future__ import annotations

import numpy as np

from pwse_refine.refinement.ascending import Climb, grain
from pwse_refine.refinement.stages import Climbing, Terms
from pwse_refine.search.part import Lane, Part

_BEHIND = 0.003
_CULLED, _COPIED = 6, 4  # one climb in so many
_GRACE = 4  # steps; most first steps lose, and if each were judged, half the population would turn over at once


def trails_the_best(climb: Climb, terms: Terms) -> bool:
    reach = climb.best.score * (1 + climb.pace)
    return climb.is_settled and reach < (1 - _BEHIND * grain(climb.best)) * max(terms.leader, terms.climbing)


def trails_the_others(climb: Climb, part: Part) -> bool:
    """Climbs are ranked by where they are, not by their records, so that the population can drift off an optimum."""
    if not climb.is_settled or len(climb.scores) <= _GRACE:
        return False
    others = [other.current.score for other, _ in _ranked(part)]
    return sum(score < climb.current.score for score in others) < len(others) // _CULLED


def one_of_the_first(part: Part, rng: np.random.Generator) -> tuple[Climb, Lane] | None:
    ranked = _ranked(part)
    return ranked[rng.integers(len(ranked) // _COPIED)] if len(ranked) >= _COPIED else None


def _ranked(part: Part) -> list[tuple[Climb, Lane]]:
    climbs = [(lane.stage.climb, lane) for lane in part.lanes if isinstance(lane.stage, Climbing)]
    return sorted((entry for entry in climbs if entry[0].is_settled), key=lambda entry: -entry[0].current.score)
