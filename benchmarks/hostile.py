"""The safety filter against hostile inputs, and its speed against cvxpy's."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable

import cvxpy as cp
import numpy as np
from harness import problem
from referee import disturbance_corners

from pwse_refine import ConvexSet, Problem, SafetyFilter, refine

TWO_INPUTS = Problem(
    [[1.05, 0.2, 0], [0, 1, 0.2], [0.1, 0, 1.05]],
    [[0, 0.02], [0.2, 0], [0, 0.2]],
    state={"lower": -1, "upper": 1},
    input={"lower": [-0.5, -1], "upper": [1, 0.5], "H": [[1, 0.7]], "h": [0.9]},
)


def near_boundary(safe: ConvexSet, rng: np.random.Generator, gauge: float) -> np.ndarray:
    ray = rng.standard_normal(safe.n) * np.linalg.norm(safe.frame, axis=1)
    return safe.center + gauge * ray / safe.gauge(safe.center + ray)


def worst_breach(system: Problem, safe: ConvexSet, steps: int) -> float:
    """The furthest that any state gets past the set or the limits, as a share of the set's width.

    Each huge wanted input is held for a while. The disturbance takes the corner that pushes furthest out.
    """
    rng, guard, plant, states = np.random.default_rng(0), SafetyFilter(system, safe), system.open_loop, []
    corners = disturbance_corners(plant)
    for step in range(steps):
        if step % (steps // 5) == 0:
            x = near_boundary(safe, rng, 1 - 1e-8)
        if step % 40 == 0:
            wanted = rng.standard_normal(plant.m) * 10 ** rng.uniform(0, 6)
        mode = int(rng.integers(len(plant.modes)))
        (A, B), generators = plant.modes[mode], plant.offsets[mode] + corners @ plant.disturbance.E[mode].T
        seen = mode if plant.mode_known else None
        if plant.disturbance.measured:
            worst = safe.gauge(A @ x + generators).argmax()
            u = guard(x, wanted, seen, w=corners[worst])
        else:
            u = guard(x, wanted, seen)
            worst = safe.gauge(A @ x + B @ u + generators).argmax() if len(generators) > 1 else 0
        if (plant.input.H @ u > plant.input.h).any() or (plant.joint.H @ np.r_[x, u] > plant.joint.h).any():
            return np.inf
        x = A @ x + B @ u + generators[worst]
        states.append(x)
    H, h = plant.state.H, plant.state.h
    past_limits = ((states @ H.T - h) / (safe.support(H) + safe.support(-H))).max()
    return float(max(past_limits, safe.gauge(states[::10]).max() - 1))


def worst_breach_on_a_walk(system: Problem, safe: ConvexSet, steps: int, guard: Callable | None = None) -> float:
    """Along a random walk of the graph: the highest gauge, less 1. It is infinite if any limit is broken."""
    rng, plant = np.random.default_rng(0), system.open_loop
    guard = guard or SafetyFilter(system, safe)
    corners = disturbance_corners(plant)
    node = 0
    worst = -np.inf
    for step in range(steps):
        if step % (steps // 5) == 0:
            x = near_boundary(safe.nodes[node], rng, 1 - 1e-8)
        if step % 40 == 0:
            wanted = rng.standard_normal(plant.m) * 10 ** rng.uniform(0, 6)
        _, end, mode = plant.edges[rng.choice(plant.graph.leaving[node])]
        (A, B), generators = plant.modes[mode], plant.offsets[mode] + corners @ plant.disturbance.E[mode].T
        seen = {"to": end, "mode": mode} if plant.mode_known else {}
        if plant.disturbance.measured:
            corner = rng.integers(len(corners))
            seen["w"], generators = corners[corner], generators[corner, None]
        u = guard(x, wanted, node=node, **seen)
        here, there = plant.at_nodes[node], plant.at_nodes[end]
        if (here.input.H @ u > here.input.h).any() or (here.joint.H @ np.r_[x, u] > here.joint.h).any():
            return np.inf
        ahead = A @ x + B @ u + generators
        gauges = safe.nodes[end].gauge(ahead)
        x, node = ahead[gauges.argmax()], end
        if (ahead @ there.state.H.T > there.state.h).any():
            return np.inf
        worst = max(worst, gauges.max() - 1)
    return float(worst)


def speeds(system: Problem, safe: ConvexSet) -> str:
    """In closed loop, against the same program compiled once in cvxpy and solved again at each step."""
    ((A, B),), rng, guard = system.modes, np.random.default_rng(1), SafetyFilter(system, safe)
    x, wanted, u = cp.Parameter(system.n), cp.Parameter(system.m), cp.Variable(system.m)
    constraints = [system.input.H @ u <= system.input.h, *safe.constraints(A @ x + B @ u)]
    program, times, gap = cp.Problem(cp.Minimize(cp.sum_squares(u - wanted)), constraints), [], 0.0
    x.value = near_boundary(safe, rng, 0.99)
    for step in range(101):
        if step % 10 == 0:
            wanted.value = rng.standard_normal(system.m) * 3 * np.abs(system.input.h).max()
        began = time.perf_counter()
        program.solve(solver=cp.CLARABEL)
        between = time.perf_counter()
        found = guard(x.value, wanted.value)
        times.append((time.perf_counter() - between, between - began))
        x.value, gap = A @ x.value + B @ found, max(gap, abs(found - u.value).max())
    ours, theirs = 1e3 * np.mean(times[1:], axis=0)
    return f"a step {ours:.2f} ms, through cvxpy {theirs:.1f} ms; inputs differ by {gap:.1g} at most"


if __name__ == "__main__":  # any arguments name the problems to run
    every, names = ("ellipsoid", "polytope", "piecewise", "implicit"), {}
    names |= {"quadcopter_boxed_12d": ["implicit"], "cartpole_4d": ["piecewise"], "chain_3d_fast_gust": every}
    names |= {"integrator_3d_robust": every[:3], "cruise_2d_measured": ["polytope", "piecewise"]}
    names |= {name: ["best"] for name in ("motor_2d", "chain_2d_slew", "chain_2d_delay", "truck_gain_3d")}
    for system, kinds in [*((problem(name), own) for name, own in names.items()), (TWO_INPUTS, ["piecewise"])]:
        if sys.argv[1:] and system.name not in sys.argv[1:]:
            continue
        result = refine(system, rounds=0, workers=0, facets=1 if system.n > 6 else 1000)
        for kind in kinds:
            print(
                f"{system.name}, {kind}: worst breach {worst_breach(system, getattr(result, kind), 10_000):.1g}",
                flush=True,
            )
        if system.name in ("cartpole_4d", "quadcopter_boxed_12d"):
            print(speeds(system, getattr(result, kinds[0])))
