"""Which candidate comes next."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.options import Options
from pwse_refine.refinement.drafting import Move
from pwse_refine.refinement.fitting import Solved
from pwse_refine.refinement.rules.base import SearchRule
from pwse_refine.refinement.rules.moves import Insert
from pwse_refine.refinement.stages import Drafting, Terms, front_of
from pwse_refine.search.part import Lane, Part, Tally

COMBINE = "combine"
_EXPLORATION = 0.15
_ON_THE_BEST = 0.85
_COMBINING = 0.25  # the share of candidates that join earlier moves, while there are some
_AHEAD = 1.003  # relaxed scores run high, so a front must lead by this much to be built on


def usable(rules: Mapping[str, SearchRule], options: Options) -> dict[str, SearchRule]:
    """With the rule that trims and climbs for combined moves. The ascent is written for the volume."""
    found = {name: rule for name, rule in rules.items() if options.objective == "volume" or not rule.ascends}
    return found | {COMBINE: max(found.values(), key=lambda rule: rule.ascends)}


def planned(part: Part, rules: Mapping[str, SearchRule], seed: int, terms: Terms) -> Lane:
    rng, member = np.random.default_rng((seed, part.slices)), part.members[0]
    name, move = COMBINE, Move()
    if part.moves and rng.random() < _COMBINING:
        move = _combined(part.moves, member.solved, rng)
        part.moves = part.moves[1:]
    else:
        name = _drawn_rule(part, {name: rule for name, rule in rules.items() if name != COMBINE}, terms.pieces, rng)
        member = member if rng.random() < _ON_THE_BEST else part.members[rng.integers(len(part.members))]
    parent, origin, base = member.solved, member.candidate, member.solved.score
    for lane in part.lanes:  # a candidate that is well ahead will replace the member before this one ends
        if (front := front_of(lane.stage)) and front.score > max(parent.score, _AHEAD * terms.leader):
            parent, origin, base = front, lane.parent if lane.parent >= 0 else origin, 0.0
    tried = tuple(part.candidates["key"][-256:].tolist())
    return Lane(part.slices, name, origin, base, Drafting(parent, (seed, part.slices, 1), tried, move), terms)


def _drawn_rule(part: Part, rules: Mapping[str, SearchRule], pieces: int, rng: np.random.Generator) -> str:
    costs = np.sqrt([rule.cost for rule in rules.values()])
    chances = _chances([part.tallies.get(name, Tally()) for name in rules], costs)
    if part.members[0].solved.partition.pieces < 0.85 * pieces:  # growing comes first, whatever paid before
        inserting = np.array([isinstance(rule, Insert) for rule in rules.values()], float)
        chances = (chances + inserting / max(1, inserting.sum())) / (1 + inserting.any())
    return list(rules)[rng.choice(len(rules), p=chances)]


def _chances(tallies: list[Tally], costs: Array) -> Array:
    """In proportion to each rule's recent gain for its cost. An untried rule is taken to be as good as the mean."""
    gains, tries = np.array([t.recent_gain for t in tallies]), np.array([t.recent_tries for t in tallies])
    mean = (gains.sum() + 1e-9) / (tries.sum() + 1)
    rates = (gains + 2 * mean) / (tries + 2) / costs
    return np.asarray(_EXPLORATION / len(rates) + (1 - _EXPLORATION) * rates / rates.sum())


def _combined(moves: list[Move], best: Solved, rng: np.random.Generator) -> Move:
    """The first move, with some later ones that touch other rays of the best partition."""
    joined, touched, share = Move(), set[int](), rng.random()
    for move in moves:
        own = set((np.array([edit.at for edit in move]) @ best.partition.rays.T).argmax(axis=1).tolist())
        if not joined or (not own & touched and rng.random() < share):
            joined, touched = joined + move, touched | own
    return joined
