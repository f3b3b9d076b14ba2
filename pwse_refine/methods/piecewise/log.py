"""The log of the search for partitions, for the whole run: its rules, its candidates and its rounds."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import astuple

import numpy as np

from pwse_refine.methods.piecewise.results import ROUND, Tally, fan_results
from pwse_refine.numerics.arrays import Array
from pwse_refine.search.state import State


def tallies(state: State) -> dict[str, Tally]:
    rows: dict[str, list[tuple[float, ...]]] = defaultdict(list)
    for fans in map(fan_results, state.blocks):
        for name, tally in fans.tallies.items():
            rows[name].append(astuple(tally))
    return {name: Tally(*map(sum, zip(*of_rule, strict=True))) for name, of_rule in rows.items()}


def candidates(state: State) -> Array:
    """The blocks' logs, one after another."""
    names = list(tallies(state))
    logs = list[Array]()
    for fans in map(fan_results, state.blocks):
        log = fans.candidates.copy()
        log["rule"] = np.array([names.index(name) for name in fans.tallies], int)[log["rule"]]
        log["parent"][log["parent"] >= 0] += sum(map(len, logs))
        logs.append(log)
    return np.concatenate(logs)


def history(state: State) -> Array:
    """The volume and the seconds after each round. A block with no piecewise set counts with its polytope."""
    by_block = [fan_results(block).history for block in state.blocks]
    if not state.is_split:
        return by_block[0]
    if not all(map(len, by_block)):
        return np.zeros(0, ROUND)
    whole = np.zeros(max(map(len, by_block)), ROUND)
    whole["volume"] = 1
    for block, rounds in zip(state.blocks, by_block, strict=True):
        padded = rounds[np.arange(len(whole)).clip(0, len(rounds) - 1)]
        instead = block.sets["polytope"].volume if "polytope" in block.sets else 0.0
        whole["volume"] *= np.where(padded["volume"] > 0, padded["volume"], instead) ** len(block.copies)
        whole["seconds"] = np.maximum(whole["seconds"], padded["seconds"])
    # Another processor may round the product otherwise. What was stored stays as it was.
    stored = state.results.get("piecewise", whole)["volume"][: len(whole)]
    again = whole["volume"][: len(stored)]
    again[:] = np.where(np.isclose(again, stored, rtol=1e-12, atol=0), stored, again)
    return whole
