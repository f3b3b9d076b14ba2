"""The sentences that end a run: which set to take, how good it is, and what is left to do."""

from __future__ import annotations

import shlex
from collections.abc import Mapping

from pwse_refine.report.costs import Cost
from pwse_refine.search.recommendation import recommended_kind
from pwse_refine.search.state import State
from pwse_refine.search.steps.agenda import unfinished_steps

_SMALL_SHARE = 0.25  # of the upper bound
_MUCH_QUICKER, _STILL_LARGE = 5.0, 0.5


def advice(state: State, costs: Mapping[str, Cost], store: str | None) -> list[str]:
    kind = recommended_kind(state)
    if kind is None:
        return _unfinished(state, store)
    take = f"Take the {kind} set (export --set recommended): {_reason(state, kind)}."
    return [take, *_quicker(state, costs, kind), *_small_share(state, kind), *_unfinished(state, store)]


def _reason(state: State, kind: str) -> str:
    taken = state.sets[kind]
    largest = max(state.sets.values(), key=lambda kept: kept.volume)
    if taken.volume >= largest.volume:
        return "it is the largest"
    merit = "it is proved" if taken.proved and not largest.proved else "it suits a filter better"
    return f"it has {taken.volume / largest.volume:.1%} of the largest volume, and {merit}"


def _quicker(state: State, costs: Mapping[str, Cost], kind: str) -> list[str]:
    """The largest set whose filter step was timed to be much shorter."""
    taken = state.sets[kind]
    seconds = costs[kind].seconds or 0.0
    for other, kept in sorted(state.sets.items(), key=lambda entry: -entry[1].volume):
        own = costs[other].seconds
        if own and seconds > _MUCH_QUICKER * own and kept.volume > _STILL_LARGE * taken.volume:
            return [
                f"For a quick filter, the {other} set has {kept.volume / taken.volume:.0%} of that volume, "
                f"and its step is {seconds / own:.0f} times shorter."
            ]
    return []


def _small_share(state: State, kind: str) -> list[str]:
    if not state.upper_bound:
        return ["There is no upper bound yet, so far more states may be safe."]
    share = state.sets[kind].volume / state.upper_bound
    if share >= _SMALL_SHARE:
        return []
    return [f"It holds only {100 * share:.2g}% of the upper bound, so far more states may be safe."]


def _unfinished(state: State, store: str | None) -> list[str]:
    left = list(dict.fromkeys(step.doing for block in state.blocks for step in unfinished_steps(block, state.options)))
    if any(block.fans.fan_problem and not block.fans.is_seeded for block in state.blocks):
        left.append("seeding the partition")
    if not left:
        return []
    way_on = "Allow a longer time limit." if store is None else f"To go on: pwse-refine resume {shlex.quote(store)}"
    return [f"Not finished: {', '.join(left)}.", way_on]
