"""What holds a set back, in the user's terms. Every method gives its prices in this form."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.problem import Problem

Named = dict[str, tuple[tuple[str, ...], Array]]  # arrays, each with the names of its axes


@dataclass(frozen=True)
class LimitPrice:
    """The relative gain of volume ..."""

    label: str
    sensitivity: float  # ... for one more unit of room
    elasticity: float  # ... for a relative growth of the room that the limit leaves the centre


@dataclass(frozen=True, eq=False)
class Prices:
    """Limits may share a label, as the rows of a norm do. Their prices then add up."""

    of: str  # the set that is priced
    state_limits: Sequence[LimitPrice]
    input_limits: Sequence[LimitPrice]
    modes: Array  # the weight of each in the duals
    disturbance: float  # the elasticity in its size
    arrays: Callable[[], Named]  # for `mine --out`
    measure: str = "volume"
    mirrored: bool = False  # whether each price holds only if the opposite limit moves too
    details: Mapping[str, Any] = field(default_factory=dict)  # further keys of `mine --json`
    suggest: Callable[[str], dict[str, Any]] | None = None  # writes a better partition to this file

    def table(self, problem: Problem) -> dict[str, Any]:
        """Each list is ranked, worst obstacle first. docs/commands.md explains the keys."""
        weights = self.modes / (self.modes.sum() or 1)
        table = {
            "set": self.of,
            "measure": self.measure,
            "mirrored": self.mirrored,
            "state_limits": [asdict(price) for price in by_label(self.state_limits)],
            "input_limits": [asdict(price) for price in by_label(self.input_limits)],
            "modes": [{"mode": mode, "weight": float(weights[mode])} for mode in ranking(weights)],
            "cones": [],
            "walls": [],
            **self.details,
        }
        if problem.disturbance.varies:
            table["disturbance"] = {"elasticity": self.disturbance}
        return table


def limit_prices(labels: Iterable[str], sensitivities: Array, elasticities: Array) -> list[LimitPrice]:
    return [LimitPrice(*row) for row in zip(labels, sensitivities.tolist(), elasticities.tolist(), strict=True)]


def by_label(prices: Iterable[LimitPrice]) -> list[LimitPrice]:
    """One price for each label, the dearest first."""
    totals: dict[str, Array] = defaultdict(lambda: np.zeros(2))
    for price in prices:
        totals[price.label] += price.sensitivity, price.elasticity
    summed = [LimitPrice(label, *total.tolist()) for label, total in totals.items()]
    return [summed[k] for k in ranking(np.array([price.elasticity for price in summed]))]


def limit_columns(prices: Iterable[LimitPrice], labels: Sequence[str]) -> tuple[Array, Array]:
    """The sensitivities and the elasticities, in the order of `labels`."""
    columns = np.zeros((2, len(labels)))
    for price in prices:
        columns[:, labels.index(price.label)] += price.sensitivity, price.elasticity
    return columns[0], columns[1]


def limit_labels(problem: Problem) -> list[str]:
    return list(dict.fromkeys(problem.state.labels + problem.input.labels + problem.joint.labels))


def ranking(weights: Array, decimals: int = 9) -> list[int]:
    """The largest first. Weights that differ only by rounding keep their order."""
    return list(np.argsort(-weights.round(decimals), kind="stable").tolist())
