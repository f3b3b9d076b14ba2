"""The sentences that end a run: which set to take, how good it is, and what is left to do."""

from __future__ import annotations

import math
import shlex
from collections.abc import Mapping

from pwse_refine.report.costs import Cost
from pwse_refine.search.agenda import Agenda
from pwse_refine.search.recommendation import recommended_kind
from pwse_refine.search.state import State

_SMALL_SHARE = 0.25  # of the upper bound
_NEARLY_ALL = 0.98  # of the upper bound
_MUCH_QUICKER = 5.0  # times, for the filter of another set to be worth a word
_STILL_LARGE = 0.5  # of the recommended volume, which that set must have


def advice(state: State, costs: Mapping[str, Cost], store: str | None) -> list[str]:
    kind = recommended_kind(state)
    if kind is None:
        return _unfinished(state, store)
    return [
        f"Take the {kind} set, which export writes: {_reason(state, kind)}.",
        *_unproved(state, kind),
        *_quicker(state, costs, kind),
        *_small_share(state, kind),
        *_unfinished(state, store),
        *_stalled(state),
    ]


def _reason(state: State, kind: str) -> str:
    taken = state.sets[kind]
    largest = max(state.sets.values(), key=lambda kept: kept.volume)
    if taken.volume >= largest.volume:
        return "it is the largest"
    merit = "it is proved" if taken.proved and not largest.proved else "it suits a controller better"
    return f"it has {taken.volume / largest.volume:.1%} of the largest volume, and {merit}"


def _unproved(state: State, kind: str) -> list[str]:
    if state.sets[kind].proved:
        return []
    return ["No set is proved. They are only within tolerance, so using one needs --no-strict, or strict=False."]


def _quicker(state: State, costs: Mapping[str, Cost], kind: str) -> list[str]:
    """The largest set whose filter step was timed to be much shorter."""
    taken = state.sets[kind]
    seconds = costs[kind].seconds or 0.0
    for other, kept in sorted(state.sets.items(), key=lambda entry: -entry[1].volume):
        other_seconds = costs[other].seconds
        if other_seconds and seconds > _MUCH_QUICKER * other_seconds and kept.volume > _STILL_LARGE * taken.volume:
            return [
                f"For a quick filter, the {other} set has {kept.volume / taken.volume:.0%} of that volume, "
                f"and its step is {seconds / other_seconds:.0f} times shorter."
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
    left = [step.doing for block in state.blocks for step in Agenda(block, state.methods).unfinished(state.options)]
    left += [doing for method in state.methods for doing in method.unfinished(state)]
    if not left:
        return []
    way_on = "Allow a longer time limit." if store is None else f"To go on: pwse-refine resume {shlex.quote(store)}"
    return [f"Not finished: {', '.join(dict.fromkeys(left))}.", way_on]


def _stalled(state: State) -> list[str]:
    """What would let a search grow again, where the upper bound leaves room."""
    if max(kept.volume for kept in state.sets.values()) >= _NEARLY_ALL * (state.upper_bound or math.inf):
        return []
    return [remedy for method in state.methods for remedy in method.remedies(state)]
