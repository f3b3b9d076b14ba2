"""What each set costs to use."""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pwse_refine.control.safety_filter import SafetyFilter
from pwse_refine.errors import PwseError
from pwse_refine.problem.euler import euler
from pwse_refine.problem.problem import Problem
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.tables import count_numbers, set_table


@dataclass(frozen=True)
class Cost:
    numbers: int  # in the set file, without the certificate
    seconds: float | None  # of a filter step, if there is an input to filter

    def cells(self) -> list[str]:
        return [f"{self.numbers:,}", "-" if self.seconds is None else f"{1e3 * self.seconds:.2g} ms"]


def cost_of(problem: Problem, found: ConvexSet) -> Cost:
    """The step is timed in a short closed loop whose wished input is far too large."""
    rng = np.random.default_rng(0)
    start = found.nodes[0]
    x = start.center
    node = 0
    times = list[float]()
    with suppress(PwseError):
        guard = SafetyFilter(problem, found, verify=False, strict=False)
        plant = problem.open_loop
        if plant.continuous:
            plant = euler(plant, guard.longest_hold or 1e-9)
        graph = plant.graph
        w = plant.disturbance.middle
        wish = 1e3 * rng.standard_normal(plant.m) * np.abs(start.frame).max()
        while len(times) < 30 and sum(times) < 0.15:
            _, end, mode = graph.edges[graph.leaving[node][0]].tolist()
            seen = {"mode": mode, "to": end} if plant.mode_known else {}
            began = time.perf_counter()
            u = guard(x, wish, node=node, w=w if plant.disturbance.measured else None, **seen)
            times.append(time.perf_counter() - began)
            A, B = plant.modes[mode]
            x = A @ x + B @ u + plant.offsets[mode] + plant.disturbance.E[mode] @ w
            node = end
    return Cost(count_numbers(set_table(found)), float(np.median(times[len(times) // 2 :])) if times else None)
