"""What each set costs to use."""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pwse_refine.check.lemmas.steps import euler
from pwse_refine.control.safety_filter import SafetyFilter
from pwse_refine.errors import PwseError
from pwse_refine.problem.problem import Problem
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.tables import count_numbers, set_table

_FAR_TOO_LARGE = 1e3  # times the size of the set
_INSTANT = 1e-9  # the Euler step of a filter that allows no hold


@dataclass(frozen=True)
class Cost:
    numbers: int  # in the set file, without the certificate
    seconds: float | None  # of a filter step, if there is an input to filter

    def cells(self) -> list[str]:
        return [f"{self.numbers:,}", "-" if self.seconds is None else f"{1e3 * self.seconds:.2g} ms"]


def cost_of(problem: Problem, safe: ConvexSet, most_steps: int = 30, most_seconds: float = 0.15) -> Cost:
    """The step is timed in a short closed loop whose wished input is far too large."""
    rng = np.random.default_rng(0)
    start = safe.nodes[0]
    x = start.center
    node = 0
    times = list[float]()
    with suppress(PwseError):
        guard = SafetyFilter(problem, safe, verify=False, strict=False)
        plant = problem.open_loop
        if plant.continuous:
            plant = euler(plant, guard.longest_hold or _INSTANT)
        graph = plant.graph
        w = plant.disturbance.middle
        wish = _FAR_TOO_LARGE * rng.standard_normal(plant.m) * np.abs(start.frame).max()
        while len(times) < most_steps and sum(times) < most_seconds:
            _, end, mode = graph.edges[graph.leaving[node][0]].tolist()
            seen = {"mode": mode, "to": end} if plant.mode_known else {}
            began = time.perf_counter()
            u = guard(x, wish, node=node, w=w if plant.disturbance.measured else None, **seen)
            times.append(time.perf_counter() - began)
            A, B = plant.modes[mode]
            x = A @ x + B @ u + plant.offsets[mode] + plant.disturbance.E[mode] @ w
            node = end
    warmed_up = times[len(times) // 2 :]
    return Cost(count_numbers(set_table(safe)), float(np.median(warmed_up)) if warmed_up else None)
