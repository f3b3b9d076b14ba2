"""What holds a hull back, from the elasticities that its search has stored for each round."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pwse_refine.methods.hull.results import HullResults, hull_results
from pwse_refine.numerics.arrays import Array
from pwse_refine.prepare.centring import Centred
from pwse_refine.problem.problem import Problem
from pwse_refine.search.prices import LimitPrice, Named, Prices, limit_columns, limit_labels, limit_prices
from pwse_refine.search.state import State

_ROUNDS = 3  # the last ones, over which prices are averaged. Each round has its own error of sampling.


@dataclass(frozen=True, eq=False)
class _Copy:
    """A block that has a hull, on some of the user's states."""

    results: HullResults
    problem: Problem  # the reduced one
    centred: Centred
    labels: dict[str, str]  # from the block's words for each limit to this copy's

    def state_prices(self, rounds: slice) -> list[LimitPrice]:
        limits = self.problem.state
        rooms = limits.h - limits.H @ self.centred.model.center
        return self._prices(limits.labels, rooms, self.results.state_limits[rounds])

    def input_prices(self, rounds: slice) -> list[LimitPrice]:
        inputs = self.problem.input
        joint = self.problem.joint
        model = self.centred.model
        trim = model.trim.mean(axis=0)
        rooms = np.r_[inputs.h - inputs.H @ trim, joint.h - joint.H @ np.r_[model.center, trim]]
        return self._prices(inputs.labels + joint.labels, rooms, self.results.input_limits[rounds])

    def _prices(self, labels: tuple[str, ...], rooms: Array, by_round: Array) -> list[LimitPrice]:
        """The sides of a window are no limits of the user's, so they are left out."""
        elasticities = by_round.mean(axis=0)
        prices = limit_prices(labels, elasticities / rooms, elasticities)
        return [replace(price, label=self.labels[price.label]) for price in prices if price.label in self.labels]


def hull_prices(state: State) -> Prices | None:
    copies = [
        _Copy(results, block.reduction.problem, block.centred, state.labels_of_copy(block, states))
        for block in state.blocks
        if (results := hull_results(block)) and block.reduction and block.centred
        for states in block.copies
    ]
    if not copies:
        return None
    recent = slice(-_ROUNDS, None)
    return Prices(
        "hull",
        [price for copy in copies for price in copy.state_prices(recent)],
        [price for copy in copies for price in copy.input_prices(recent)],
        modes=np.mean([copy.results.modes[recent].mean(axis=0) for copy in copies], axis=0),
        disturbance=sum(float(copy.results.disturbance[recent].mean()) for copy in copies),
        arrays=partial(_arrays, copies, limit_labels(state.problem)),
        mirrored=all(copy.centred.symmetric for copy in copies),
    )


def _arrays(copies: list[_Copy], labels: list[str]) -> Named:
    """The rounds of the blocks follow each other."""
    rounds = [(place, number) for place, copy in enumerate(copies) for number in range(len(copy.results))]
    columns = []
    for place, number in rounds:
        alone = slice(number, number + 1)
        columns.append(limit_columns(copies[place].state_prices(alone) + copies[place].input_prices(alone), labels))
    places, numbers = np.array(rounds).T
    sensitivities, elasticities = np.swapaxes(columns, 0, 1)
    return {
        "limit": (("limit",), np.array(labels, str)),
        "round": (("round",), numbers),
        "block": (("round",), places),
        "volume": (("round",), np.concatenate([copy.results.volumes for copy in copies])),
        "limit_multiplier": (("round", "limit"), sensitivities),
        "limit_elasticity": (("round", "limit"), elasticities),
        "mode_weight": (("round", "mode"), np.concatenate([copy.results.modes for copy in copies])),
        "disturbance_elasticity": (("round",), np.concatenate([copy.results.disturbance for copy in copies])),
    }
