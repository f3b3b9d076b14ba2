"""Which candidate comes next."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.options import Options
from pwse_refine.refinement.ascending import Climb, grain
from pwse_refine.refinement.drafting import Move
from pwse_refine.refinement.fitting import Solved
from pwse_refine.refinement.rules.base import SearchRule
from pwse_refine.refinement.rules.dual import DualAscent
from pwse_refine.refinement.rules.moves import Insert
from pwse_refine.refinement.stages import Climbing, Drafting, Proving, Seeding, Solving, Terms, Wandering, front_of
from pwse_refine.search.part import Lane, Part, Tally

COMBINE, ASCENT = "combine", DualAscent.name
_SMALL_SEED, _LARGE = 64, 1000  # pieces
_STEEP, _RISING = 0.0015, 0.0002  # of the volume, in one step
_RIPE, _OVERRIPE = 0.003, 0.01  # the gain that is worth a proof: at long last, and at once
_BEHIND = 0.003
_EXPLORATION = 0.15
_ON_THE_BEST = 0.85
_COMBINING = 0.25  # the share of candidates that join earlier moves, while there are some
_AHEAD = 1.001  # relaxed scores run high, so a front must lead by this much to be built on


def usable(rules: Mapping[str, SearchRule], options: Options) -> dict[str, SearchRule]:
    """With the rule that trims and climbs for combined moves. The ascent is written for the volume."""
    found = {name: rule for name, rule in rules.items() if options.objective == "volume" or not rule.ascends}
    return found | {COMBINE: max(found.values(), key=lambda rule: rule.ascends)}


def seeds(part: Part, rules: Mapping[str, SearchRule], terms: Terms) -> list[Lane]:
    """Where the full ones are costly, a small one gives an early answer."""
    kernel = (
        [Seeding(True, pieces=_SMALL_SEED), Seeding(None, climbs=ASCENT in rules)]
        if _is_costly(part, terms.pieces)
        else [Seeding(), Seeding(True)]
    )
    stages = [("seed-given", start) for start in part.starts] + [("seed-kernel", stage) for stage in kernel]
    return [Lane(0, rule, -1, 0.0, stage, terms) for rule, stage in stages]


def _is_costly(part: Part, pieces: int) -> bool:
    """Whether solving and proving a fan of this size takes seconds. A seed for the integral is solved in one go."""
    return part.setting is not None and part.setting.domain is None and part.setting.model.n > 3 and pieces > 120


def is_seed(lane: Lane) -> bool:
    return lane.rule in ("seed-kernel", "seed-given")


def spared_lanes(part: Part, rules: Mapping[str, SearchRule], terms: Terms) -> int:
    """With few workers, more lanes would only take time from a climb that still gains at every step."""
    return 2 * _is_rising(part, rules, terms) + (_pace(part, terms) > _STEEP)


def _pace(part: Part, terms: Terms) -> float:
    """What a step gains, if the best set is a climb's."""
    climbs = (lane.stage.climb for lane in part.lanes if isinstance(lane.stage, Climbing))
    return max((climb.pace for climb in climbs if climb.best.score >= max(terms.climbing, terms.leader)), default=0.0)


def _is_rising(part: Part, rules: Mapping[str, SearchRule], terms: Terms) -> bool:
    """Whether nothing can rival the plain ascent. On a large fan a try of anything else costs too much to gamble."""
    best = part.members[0].solved
    is_large = _is_costly(part, best.partition.pieces) and terms.pieces > _LARGE
    ascents = part.tallies.get(ASCENT, Tally())
    is_paying = ascents.tried < 4 * (1 + ascents.kept)
    return ASCENT in rules and (_pace(part, terms) > _RISING or (is_large and is_paying))


def trails_the_best(climb: Climb, terms: Terms) -> bool:
    reach = climb.best.score * (1 + climb.pace)
    return climb.is_settled and reach < (1 - _BEHIND * grain(climb.best)) * max(terms.leader, terms.climbing)


def harvest(part: Part, terms: Terms) -> Lane | None:
    """A proof of where a long climb has got to, so that a run that is stopped has it.

    The longer ago the last proof, the smaller the gain that is worth another.
    """
    ripe = _RIPE + (_OVERRIPE - _RIPE) * 0.8 ** (len(part.candidates) - part.members[0].candidate)
    for lane in part.lanes if terms.solving <= terms.leader else ():
        if isinstance(lane.stage, Climbing) and (climb := lane.stage.climb).pace < _OVERRIPE:
            front = climb.best
            if front.score >= terms.climbing and front.score > (1 + ripe * grain(front)) * terms.leader:
                return Lane(0, lane.rule, lane.parent, 0.0, Solving.of(front), terms)
    return None


def early_front(part: Part, terms: Terms) -> Solved | None:
    """The best seed, if it is worth climbing from while it is still being proved."""
    stages = [lane.stage for lane in part.lanes if is_seed(lane)]
    front = max(filter(None, map(front_of, stages)), key=lambda own: own.score, default=None)
    if front is None or not all(isinstance(stage, Solving | Proving) for stage in stages):
        return None
    is_grown = terms.pieces <= 1.5 * front.partition.pieces  # or its growing steps would hold the proof up
    return front if is_grown and _is_costly(part, front.partition.pieces) else None


def head_start(part: Part, front: Solved, seed: int, terms: Terms) -> Lane | None:
    """One climb from the early front."""
    is_under_way = any(not is_seed(lane) and not isinstance(lane.stage, Wandering) for lane in part.lanes)
    if is_under_way or front.score < (1 + _OVERRIPE) * terms.leader:
        return None
    return Lane(0, ASCENT, -1, 0.0, Drafting(front, (seed, part.slices, 1), (), is_settled=True), terms)


def planned(part: Part, rules: Mapping[str, SearchRule], seed: int, terms: Terms) -> Lane:
    rng, member = np.random.default_rng((seed, part.slices)), part.members[0]
    name, move = COMBINE, Move()
    if _is_rising(part, rules, terms):
        name = ASCENT
    elif part.moves and rng.random() < _COMBINING:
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
    drafting = Drafting(parent, (seed, part.slices, 1), tried, move, is_settled=has_climbed(part, rules))
    return Lane(part.slices, name, origin, base, drafting, terms)


def has_climbed(part: Part, rules: Mapping[str, SearchRule]) -> bool:
    """Whether the best fans have had their rays turned, and so are no longer raw seeds."""
    climbs = (lane.stage.climb for lane in part.lanes if isinstance(lane.stage, Climbing))
    has_ended = any(own.tried for name, own in part.tallies.items() if name in rules and rules[name].ascends)
    return has_ended or _is_costly(part, part.members[0].solved.partition.pieces) or any(c.is_settled for c in climbs)


def _drawn_rule(part: Part, rules: Mapping[str, SearchRule], pieces: int, rng: np.random.Generator) -> str:
    costs = np.sqrt([rule.cost for rule in rules.values()])
    promises = np.array([rule.promise for rule in rules.values()])
    chances = _chances([part.tallies.get(name, Tally()) for name in rules], costs, promises / promises.mean())
    if part.members[0].solved.partition.pieces < 0.85 * pieces:  # growing comes first, whatever paid before
        inserting = np.array([isinstance(rule, Insert) for rule in rules.values()], float)
        chances = (chances + inserting / max(1, inserting.sum())) / (1 + inserting.any())
    return list(rules)[rng.choice(len(rules), p=chances)]


def _chances(tallies: list[Tally], costs: Array, promises: Array) -> Array:
    """In proportion to each rule's recent gain for its cost. An untried rule goes by its promise."""
    gains, tries = np.array([t.recent_gain for t in tallies]), np.array([t.recent_tries for t in tallies])
    mean = (gains.sum() + 1e-9) / (tries.sum() + 1)
    rates = (gains + 4 * mean * promises) / (tries + 4) / costs
    return np.asarray(_EXPLORATION / len(rates) + (1 - _EXPLORATION) * rates / rates.sum())


def _combined(moves: list[Move], best: Solved, rng: np.random.Generator) -> Move:
    """The first move, with some later ones that touch other rays of the best partition."""
    joined, touched, share = Move(), set[int](), rng.random()
    for move in moves:
        own = set((np.array([edit.at for edit in move]) @ best.partition.rays.T).argmax(axis=1).tolist())
        if not joined or (not own & touched and rng.random() < share):
            joined, touched = joined + move, touched | own
    return joined
