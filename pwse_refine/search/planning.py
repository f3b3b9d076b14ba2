"""How a round spends its candidates."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.refinement.drafting import Draft, Move
from pwse_refine.refinement.rules.base import SearchRule
from pwse_refine.refinement.rules.moves import Insert
from pwse_refine.search.state import Member, State, Tally

FADE = 0.93  # of a rule's record, from one round to the next
_EXPLORATION = 0.15
_ON_THE_BEST = 0.85
_CLIMBED_CELLS = 125  # in all of a round's ascents, for each candidate in it


def planned(state: State, rules: Mapping[str, SearchRule], pieces: int) -> list[tuple[Draft, str, Member]]:
    """A share goes to combining the last round's winners. Slow drafts come first, so that workers end together."""
    if state.options.objective != "volume":  # the ascent is written for the volume
        rules = {name: rule for name, rule in rules.items() if not rule.ascends}
    seed = (state.options.seed, len(state.history))
    rng, best, batch = np.random.default_rng(seed), state.members[0], state.options.batch
    names, trimmer = list(rules), max(rules.values(), key=lambda rule: rule.ascends)
    plan = [
        (Draft(best.solved, trimmer, pieces, (*seed, slot + 1), moves), "combine", best)
        for slot, moves in enumerate(_combinations(state.moves, best)[: (batch + 2) // 4])
    ]
    chances = _chances(
        [state.tallies.get(name, Tally()) for name in names], np.sqrt([rule.cost for rule in rules.values()])
    )
    if best.solved.partition.pieces < 0.85 * pieces:  # spare pieces: growing comes first, whatever paid before
        inserting = np.array([isinstance(rule, Insert) for rule in rules.values()], float)
        chances = (chances + inserting / max(1, inserting.sum())) / (1 + inserting.any())
    count, climbs = batch - len(plan), len(plan) * trimmer.ascends
    costly = np.array([rule.ascends for rule in rules.values()])
    if 0 < costly.sum() < len(costly) and count:
        # On a large fan, more rounds pay better than more ascents from the same start.
        most = max(1, max(batch // 4, _CLIMBED_CELLS * batch // len(best.solved.partition.cells)) - climbs)
        share = min(chances[costly].sum(), most / count)
        chances = chances * np.where(costly, share / chances[costly].sum(), (1 - share) / chances[~costly].sum())
    order = np.argsort(costly, kind="stable")
    for choice in np.searchsorted(np.cumsum(chances[order]), (np.arange(count) + rng.random()) / max(1, count)):
        name = names[order[min(choice, len(names) - 1)]]
        parent = best if rng.random() < _ON_THE_BEST else state.members[rng.integers(len(state.members))]
        plan.append((Draft(parent.solved, rules[name], pieces, (*seed, len(plan) + 1)), name, parent))
    return sorted(plan, key=lambda entry: -entry[0].rule.cost)


def _chances(tallies: list[Tally], costs: Array) -> Array:
    """In proportion to each rule's recent gain for its cost. An untried rule is taken to be as good as the mean."""
    gains, tries = np.array([t.recent_gain for t in tallies]), np.array([t.recent_tries for t in tallies])
    mean = (gains.sum() + 1e-9) / (tries.sum() + 1)
    rates = (gains + 2 * mean) / (tries + 2) / costs
    return np.asarray(_EXPLORATION / len(rates) + (1 - _EXPLORATION) * rates / rates.sum())


def _combinations(moves: list[Move], best: Member) -> list[Move]:
    """Moves that touch different rays of the best partition, joined: all of them, then fewer, then one by one."""
    independent: list[Move] = []
    touched: set[int] = set()
    for move in moves:
        own = set((np.array([edit.at for edit in move]) @ best.solved.partition.rays.T).argmax(axis=1).tolist())
        if not own & touched:
            touched |= own
            independent.append(move)
    sizes = [size for size in dict.fromkeys(len(independent) >> k for k in range(8)) if size > 1]
    return [sum(independent[:size], ()) for size in sizes] + moves
